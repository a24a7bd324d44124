"""What a NumPyro model's sites are, and whether they define a marginal likelihood."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints, transforms

from jaxbridge._compute.trees import is_traced
from jaxbridge._density.program import Binding
from jaxbridge._errors import InputError


@dataclasses.dataclass
class Sites:
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)  # continuous latents
    discrete: dict[str, bool] = dataclasses.field(default_factory=dict)  # whether each can be enumerated
    in_control_flow: list[str] = dataclasses.field(default_factory=list)
    unwrapped_angles: list[str] = dataclasses.field(default_factory=list)
    improper: list[str] = dataclasses.field(default_factory=list)
    doubtful: list[str] = dataclasses.field(default_factory=list)
    params: list[str] = dataclasses.field(default_factory=list)
    plate_nesting: int = 0
    n_observed: int | None = None


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def placeholder(site: dict[str, Any]) -> Any:
    """Some value in a continuous latent's support; not every prior can be sampled."""
    if not is_latent(site) or site["fn"].support.is_discrete:
        return None
    return site["fn"].support.feasible_like(jnp.zeros(site["fn"].shape(site["kwargs"].get("sample_shape", ()))))


def with_values(model: Callable[..., Any], value_of: Callable[[dict[str, Any]], Any]) -> Any:
    """The model with its latents supplied. Observed and deterministic sites stay the model's own."""
    return handlers.substitute(handlers.seed(model, 0), substitute_fn=lambda s: value_of(s) if is_latent(s) else None)


def _layers(distribution: Any) -> Iterator[Any]:
    yield distribution
    wrappers = dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution | dist.TransformedDistribution
    if isinstance(distribution, wrappers):
        yield from _layers(distribution.base_dist)


def _may_be_unnormalised(layer: Any) -> bool:
    if isinstance(layer, dist.MixtureGeneral | dist.SineBivariateVonMises):
        return True
    parts = [layer, *(layer.transforms if type(layer) is dist.TransformedDistribution else ())]
    foreign = any(not type(part).__module__.startswith("numpyro.") for part in parts)
    return foreign or any(isinstance(part, transforms.SimplexToOrderedTransform) for part in parts)


def _read_latent(name: str, site: dict[str, Any], trace: Any, sites: Sites) -> None:
    layers = list(_layers(site["fn"]))
    if site["scale"] is not None and (is_traced(site["scale"]) or np.any(np.asarray(site["scale"]) != 1)):
        raise InputError(
            f"handlers.scale covers the latent {name}, so its prior and its Jacobian are raised to a power and "
            "do not integrate to one. Scale only the observed sites, and sample again."
        )
    masks = [layer._mask for layer in layers if isinstance(layer, dist.MaskedDistribution)]
    masks = [mask for mask in masks if is_traced(mask) or not np.all(mask)]
    if any(np.ndim(mask) for mask in masks) or (masks and name.endswith("_unobserved")):
        raise InputError(
            f"The latent {name} is masked (by handlers.mask or obs_mask), so its masked elements have no prior "
            "and the marginal likelihood is infinite or arbitrary. Mask only observed sites, and sample missing "
            "values as a site of their own size."
        )
    flat = any(isinstance(layer, dist.ImproperUniform) for layer in layers)
    if flat and f"{name.removesuffix('_unwrapped')}_factor" in trace and name.endswith("_unwrapped"):
        sites.unwrapped_angles.append(name)  # CircularReparam: one period of it is the model meant
    elif flat or (masks and not name.endswith("_shared_latent")):  # NeuTra adds the prior as a factor
        sites.improper.append(name)
    elif any(map(_may_be_unnormalised, layers)):
        sites.doubtful.append(name)
    if site.get("_control_flow_done"):
        sites.in_control_flow.append(name)
    sites.shapes[name] = jnp.shape(site["value"])


def _count_observed(trace: Any) -> int | None:
    """How many values are observed. None if a site's size says nothing of that, as a factor's does not."""
    total = 0
    for site in trace.values():
        if site["type"] != "sample" or not site["is_observed"]:
            continue
        opaque = any(isinstance(layer, dist.Unit | dist.MaskedDistribution) for layer in _layers(site["fn"]))
        if opaque or site["scale"] is not None or isinstance(site["fn"].support, constraints.multinomial):
            return None
        total += math.prod(np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape()))
    return total


def read_sites(model: Callable[..., Any], binding: Binding) -> Sites:
    sites = Sites()

    def read(inputs: Any) -> None:
        args, kwargs = binding.arguments(inputs)[:2]
        trace = handlers.trace(with_values(model, placeholder)).get_trace(*args, **kwargs)
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(
                    f"The plate {name} is subsampled, so the density is that of a minibatch. Remove subsample_size."
                )
        sites.n_observed = _count_observed(trace)
        for name, site in trace.items():
            if site["type"] == "param":
                sites.params.append(name)
            elif is_latent(site) and site["fn"].support.is_discrete:
                sites.discrete[name] = site["fn"].has_enumerate_support
            elif is_latent(site):
                _read_latent(name, site, trace, sites)
            for frame in site.get("cond_indep_stack", ()):
                sites.plate_nesting = max(sites.plate_nesting, -(frame.dim or 0))

    jax.eval_shape(read, binding.specs)
    if not sites.shapes:
        raise InputError("The model has no continuous latent site, so there is nothing to integrate.")
    return sites
