"""The data of simulated studies, and a model that observes them."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Int
from numpyro import handlers
from numpyro.primitives import Message

from jaxbridge._errors import InputError
from jaxbridge._limits import MAX_VALUES, check_limit
from jaxbridge._results.words import listing
from jaxbridge._sources.numpyro.distributions import core_of, is_improper
from jaxbridge._sources.numpyro.sites import Arguments, NumPyroModel, Trace, from_prior, term_of
from jaxbridge._tracing.linalg import serially
from jaxbridge._tracing.program import Program, spec_of
from jaxbridge._types import Array, Count, Key

Data = dict[str, Array]
Values = Mapping[str, ArrayLike]

_AT_ONCE = 500  # studies


def _refuse_unfit(
    name: str, model: NumPyroModel, arguments: Arguments, observed: Sequence[str], values: Values
) -> None:
    def run(number: Count) -> Trace:
        return from_prior(
            handlers.substitute(model, jax.tree.map(jnp.asarray, dict(values))), jax.random.key(number), arguments
        )

    def varies(site: str) -> bool:
        return any(Program(lambda number, _: term_of(run(number)[site]), spec_of(np.int32(0)), ()).used)

    sites = {key: site for key, site in run(np.int32(0)).items() if site["type"] == "sample"}
    if unknown := [key for key in (*observed, *values) if key not in sites]:
        raise InputError(f"The model {name!r} has no site {unknown[0]!r}. Its sites are {listing(list(sites))}.")
    if given := [key for key in observed if sites[key]["is_observed"]]:
        raise InputError(
            f"The model {name!r} has data for {given[0]} already. Leave them out, so that it has obs=None."
        )
    if flat := [key for key, site in sites.items() if is_improper(site["fn"]) and key not in values]:
        raise InputError(
            f"The prior of {flat[0]} in {name!r} is improper, so nothing can be drawn from it. Set it in values=."
        )
    if others := [key for key, site in sites.items() if site["is_observed"] and varies(key)]:
        kind = "factor" if isinstance(core_of(sites[others[0]]["fn"]), dist.Unit) else "observed site"
        raise InputError(
            f"The model {name!r} has the {kind} {others[0]}, which a simulation from its prior would ignore."
        )


def simulated(
    key: Key,
    models: Mapping[str, NumPyroModel],
    arguments: Arguments,
    observed: Sequence[str],
    values: Mapping[str, Values],
    truth: Int[np.ndarray, " study"],
) -> Data:
    """Each study's data come from the model that `truth` numbers, and depend on no other study."""

    def of_model(name: str, number: Count) -> Data:
        fixed = handlers.substitute(models[name], {site: jnp.asarray(x) for site, x in values.get(name, {}).items()})
        trace = from_prior(fixed, jax.random.fold_in(key, number), arguments)
        return {site: trace[site]["value"] for site in observed}

    for name, model in models.items():
        _refuse_unfit(name, model, arguments, observed, values.get(name, {}))
    shapes = [
        {site: x.shape for site, x in jax.eval_shape(lambda name=name: of_model(name, np.int32(0))).items()}
        for name in models
    ]  # type: ignore[misc]
    if any(each != shapes[0] for each in shapes):
        raise InputError(f"The models must describe the same data, but give them the shapes {shapes}.")
    check_limit(
        "The number of simulated values",
        len(truth) * sum(map(math.prod, shapes[0].values())),
        MAX_VALUES,
        "Ask for fewer studies.",
    )

    @jax.jit
    @jax.vmap
    @serially
    def study(number: Count, model: Count) -> Data:
        return jax.tree.map(lambda *each: jnp.stack(each)[model], *(of_model(name, number) for name in models))

    rows = np.minimum(np.arange(_AT_ONCE * math.ceil(len(truth) / _AT_ONCE), dtype=np.int32), len(truth) - 1)
    parts = [jax.device_get(study(some, truth[some])) for some in rows.reshape(-1, _AT_ONCE)]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(truth)], *parts)


def _first(distribution: dist.Distribution, value: Array, size: Count, name: str) -> dist.Distribution:
    if isinstance(distribution, dist.Independent):
        return _first(distribution.base_dist, value, size, name).to_event(distribution.reinterpreted_batch_ndims)
    if not (shape := value.shape[: value.ndim - distribution.event_dim]):
        raise InputError(f"sizes= counts along the first axis of {name}, but its distribution ties that axis together.")
    return distribution.expand(shape).mask((jnp.arange(shape[0]) < size).reshape(-1, *[1] * (len(shape) - 1)))


class Observing(handlers.condition):
    """Gives sites their data, also inside a `scan`. With a `size`, only so many count, along their first axis."""

    def __init__(self, data: Data, size: Count | None) -> None:
        self.size = size
        super().__init__(data=jax.tree.map(jnp.asarray, data))

    def process_message(self, msg: Message) -> None:
        super().process_message(msg)
        if self.size is not None and msg["type"] == "sample" and msg["name"] in self.data:
            msg["fn"] = _first(msg["fn"], msg["value"], self.size, msg["name"])
