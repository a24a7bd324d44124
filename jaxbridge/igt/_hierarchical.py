"""The hierarchical EV model, and NUTS for it."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy
from scipy.special import expit

from jaxbridge import InputError, Posterior
from jaxbridge._compute.progress import counter
from jaxbridge._compute.threads import side_by_side
from jaxbridge.igt._data import IGTData
from jaxbridge.igt._likelihood import log_likelihood

MEANS = ("mu_w", "mu_a", "mu_c")
_MAX_SIGMA = 1.5
_CHAINS, _WARMUP, _SEGMENT = 2, 150, 50
_TREE_DEPTH = 6
_FUNNEL = 0.35  # an SD of log sigma
_GOOD_RHAT, _GOOD_ESS = 1.05, 60
_MOST_DRAWS, _MOST_TRIALS_VISITED = 4000, 4e9  # the budget of a chain: draws, and gradients times trials


def hierarchical_model(data: IGTData, fixed: Mapping[str, float] | None = None) -> None:
    """The paper's model: probit w, a and c are mu + sigma z, with mu ~ Normal(0, 1), sigma ~ Uniform(0, 1.5).

    Its sites are mu_w, mu_a, mu_c, sigma (3,) and z (3, participant). `fixed` holds any of the means at a
    value, as in `{"mu_a": -0.604}`, which gives a restricted model.
    """
    mu, sigma = _shared_sites(fixed or {})
    z = numpyro.sample("z", dist.Normal().expand([3, data.n_subjects]).to_event())
    w, a, c = ndtr(mu + sigma * z)
    numpyro.factor("choices", log_likelihood(w, a, c, data))


def _centred_model(data: IGTData, fixed: Mapping[str, float]) -> None:
    w, a, c = ndtr(
        numpyro.sample("probits", dist.Normal(*_shared_sites(fixed)).expand([3, data.n_subjects]).to_event())
    )
    numpyro.factor("choices", log_likelihood(w, a, c, data))


def hierarchical_posterior(
    draws: Mapping[str, Any], data: IGTData, *, fixed: Mapping[str, float] | None = None
) -> Posterior:
    """The draws of `fit_hierarchical`, ready for `bridge_sample`.

    NUTS works best on z. The bridge needs half the particles on the probits themselves, where a
    participant's ridges stay put as mu and sigma move, unless a sigma comes near zero.
    """
    fixed, sigma = dict(fixed or {}), np.asarray(draws["sigma"])
    if np.log(sigma).std((0, 1)).max() > _FUNNEL:
        return Posterior.from_numpyro(hierarchical_model, draws, model_args=(data, fixed), groups={"z": 1})
    mu = np.stack(
        [np.broadcast_to(fixed[name] if name in fixed else draws[name], sigma.shape[:2]) for name in MEANS], -1
    )
    centred = {name: site for name, site in draws.items() if name != "z"}
    centred["probits"] = mu[..., None] + sigma[..., None] * draws["z"]
    return Posterior.from_numpyro(_centred_model, centred, model_args=(data, fixed), groups={"probits": 1})


def _shared_sites(fixed: Mapping[str, float]) -> tuple[jax.Array, jax.Array]:
    if unknown := sorted(set(fixed) - set(MEANS)):
        raise InputError(f"Cannot fix {unknown[0]}. The group means are {', '.join(MEANS)}.")
    mu = jnp.stack([fixed[name] if name in fixed else numpyro.sample(name, dist.Normal()) for name in MEANS])
    sigma = numpyro.sample("sigma", dist.Uniform(0, _MAX_SIGMA).expand([3]).to_event())
    return mu[:, None], sigma[:, None]


def _sites(x: Any, fixed: Mapping[str, float]) -> dict[str, Any]:
    """One flat vector makes each NUTS step a few wide operations."""
    free = [name for name in MEANS if name not in fixed]
    sites = {name: x[..., i] for i, name in enumerate(free)}
    return sites | {
        "sigma": x[..., len(free) : len(free) + 3],
        "z": x[..., len(free) + 3 :].reshape(*x.shape[:-1], 3, -1),
    }


def _kernels(data: IGTData, fixed: Mapping[str, float]) -> Any:
    return hmc(lambda x: potential_energy(hierarchical_model, (data, fixed), {}, _sites(x, fixed)))


@jax.jit
def _segment(key: jax.Array, start: jax.Array, state: Any, data: IGTData, fixed: Mapping[str, float]) -> Any:
    init, step = _kernels(data, fixed)
    shared = len(start) - 3 * data.n_subjects
    # The shared parameters' spread shrinks with the number of participants; start the mass matrix there.
    variance = jnp.where(jnp.arange(len(start)) < shared, 1 / data.n_subjects, 0.5)
    options = {"step_size": 0.1, "inverse_mass_matrix": variance, "max_tree_depth": _TREE_DEPTH}
    first = init(start, _WARMUP, rng_key=key, trajectory_length=None, **options)
    if state is None:
        return first

    def advance(state: Any, _: None) -> Any:
        state = step(state)
        return state, (state.z, state.num_steps)

    return jax.lax.scan(advance, state, length=_SEGMENT)


def _has_mixed(shared: np.ndarray) -> bool:
    return bool(split_gelman_rubin(shared).max() < _GOOD_RHAT and effective_sample_size(shared).min() > _GOOD_ESS)


def fit_hierarchical(
    key: jax.Array,
    data: IGTData,
    *,
    fixed: Mapping[str, float] | None = None,
    num_samples: int = 300,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """NUTS draws of `hierarchical_model`, shaped (chain, draw, ...), from two chains run side by side.

    Each chain gives at least `num_samples` draws, and goes on until the six shared parameters have
    mixed or a budget ends. Short segments keep the memory flat.
    """
    fixed = {name: float(value) for name, value in (fixed or {}).items()}
    if not all(map(math.isfinite, fixed.values())):
        raise InputError(f"A fixed mean must be a finite number, got {fixed}.")
    shared = 3 + sum(name not in fixed for name in MEANS)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    starts = random.uniform(-0.5, 0.5, (_CHAINS, shared + 3 * data.n_subjects)).astype(jnp.result_type(float))
    keys = jax.random.split(key, _CHAINS)
    segment = functools.partial(_segment, keys[0], starts[0], data=jax.device_put(data), fixed=fixed)
    states = [_segment(k, start, None, data, fixed) for k, start in zip(keys, starts, strict=True)]
    segments: list[np.ndarray] = []
    gradients, wanted = 0, _WARMUP + _SEGMENT * math.ceil(num_samples / _SEGMENT)

    with counter(progress, f"NUTS, {_CHAINS} chains", wanted, "draws") as bar:
        while True:
            while len(segments) * _SEGMENT < wanted:
                states, outputs = zip(*side_by_side(segment, states), strict=True)  # type: ignore[assignment]
                segments.append(np.stack([positions for positions, _ in outputs]))
                gradients += max(np.sum(np.asarray(steps)) for _, steps in outputs).item()
                bar.update(_SEGMENT)
            draws = np.concatenate(segments, axis=1)[:, _WARMUP:]
            spent = draws.shape[1] >= _MOST_DRAWS or gradients * data.choice.size > _MOST_TRIALS_VISITED
            if spent or _has_mixed(draws[..., :shared]):
                break
            wanted = bar.total = wanted + _SEGMENT * math.ceil(draws.shape[1] / _SEGMENT / 3)
    sites = _sites(draws, fixed)
    return sites | {"sigma": _MAX_SIGMA * expit(sites["sigma"])}
