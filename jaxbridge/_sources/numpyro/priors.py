"""What a NumPyro model shows of its prior, for the audit and for `restrict`."""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._results.words import NOT_CHECKED, listing
from jaxbridge._sources.numpyro.density import at_sites
from jaxbridge._sources.numpyro.sites import Arguments, NumPyroModel, Sites, from_prior, term_of, with_values
from jaxbridge._sources.source import Source
from jaxbridge._sources.terms import ByName, Terms
from jaxbridge._tracing.linalg import serially
from jaxbridge._tracing.program import Binding, Program
from jaxbridge._tracing.reads import reads_of
from jaxbridge._types import Array

_MOST_DRAWS, _MOST_VALUES = 2**19, 2**24  # from the prior


def _prior_draws(
    model: NumPyroModel, arguments: Arguments, names: Collection[str], random: np.random.Generator
) -> dict[str, np.ndarray]:
    key = jax.random.key(random.integers(2**31))

    @serially
    def draw(number: Array) -> ByName:
        trace = from_prior(model, jax.random.fold_in(key, number), arguments)
        return {name: trace[name]["value"] for name in names}

    size = sum(value.size for value in jax.eval_shape(draw, np.int32(0)).values())
    count = min(_MOST_DRAWS, _MOST_VALUES // size)
    return jax.device_get(jax.jit(lambda: map_points(draw, count, 64 * size, Work.plan()))())


def _cuts(model: NumPyroModel, sites: Sites, binding: Binding) -> list[str]:
    """The factors that only compare parameters."""

    def factors(values: ByName, inputs: list[Array]) -> ByName:
        args, kwargs = binding.arguments(inputs)[:2]
        trace = handlers.trace(with_values(handlers.substitute(model, values), lambda site: None))
        found = trace.get_trace(*args, **kwargs)
        return {name: term_of(found[name]) for name in sites.factors}

    point = {name: jax.ShapeDtypeStruct(site.shape, jnp.result_type(float)) for name, site in sites.latents.items()}
    reads = reads_of(Program(factors, point, binding.specs).hoisted()[0])
    return [name for name, each in reads.items() if each.sites and not (each.is_smooth or each.arrays)]


def with_priors(source: Source, model: NumPyroModel, sites: Sites, arguments: Arguments) -> Source:
    """Only a model with factors is traced for this, and only one of those that cut or penalise is measured."""
    in_pieces = sites.discrete or any(site.in_control_flow or site.kept is not None for site in sites.latents.values())
    is_reparameterised = any(site.is_angle or name.endswith("_shared_latent") for name, site in sites.latents.items())
    if in_pieces or is_reparameterised:
        for name in _cuts(model, sites, source.binding) if sites.factors else ():
            source.unnormalised[name] = (
                f"The factor {name} cuts the prior, whose mass cannot be measured in a model with enumerated, scanned, "
                f"masked or reparameterised latents. Add the constant to it, and pass allow_improper={name!r}."
            )
        unchecked = [name for name in sites.factors if name not in source.unnormalised and not is_reparameterised]
    else:
        at, inputs = at_sites(model, sites, source.binding, source), source.binding.inputs(arguments)
        simulate = functools.partial(_prior_draws, model, arguments)
        source.parameters = terms = Terms(source.target, at, inputs, simulate, sites.improper, sites.has_likelihood)
        source.prior_parts, unchecked = (list(terms.parts()), terms.unchecked_cuts()) if sites.factors else ([], [])
    if unchecked:
        source.origin.notes.append(
            f"{NOT_CHECKED}: whether the factor {listing(unchecked)} cuts a prior. It counts as a likelihood."
        )
    return source
