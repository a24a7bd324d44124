"""A NumPyro model with draws."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import log_density

from jaxbridge._density.build import Model, Visit, build_target
from jaxbridge._density.program import Binding, trace_with
from jaxbridge._errors import InputError
from jaxbridge._extras import require
from jaxbridge._sources.draws import as_floats, by_chain, refuse_discrete
from jaxbridge._sources.numpyro_sites import Sites, placeholder, read_sites, with_values
from jaxbridge._sources.source import Origin, Source, one_draw


def as_model(model: Callable[..., Any], sites: Sites, wrap_angles: bool = True) -> Model:
    def run(visit: Visit, arguments: Any) -> Any:
        args, kwargs = arguments[:2]
        early: dict[str, Any] = {}

        def value_of(site: dict[str, Any]) -> Any:
            name = site["name"]
            if name in sites.in_control_flow:
                return early[name] if name in early else placeholder(site)
            if name in sites.unwrapped_angles and wrap_angles:
                return visit(name, constraints.circular)
            return visit(name, site["fn"].support) if name in sites.shapes else None

        if sites.in_control_flow:
            # A Jacobian cannot leave a scan's body, so these sites are mapped beforehand.
            trace = handlers.trace(with_values(model, value_of)).get_trace(*args, **kwargs)
            early.update({name: visit(name, trace[name]["fn"].support) for name in sites.in_control_flow})
        if not sites.discrete:
            return log_density(with_values(model, value_of), args, kwargs, {})[0]
        require("funsor", "discrete")
        funsor = require("numpyro.contrib.funsor", "discrete")
        enumerated = funsor.enum(funsor.config_enumerate(model), -sites.plate_nesting - 1)
        return funsor.log_density(with_values(enumerated, value_of), args, kwargs, {})[0]

    return run


def _latent_draws(draws: Any, sites: Sites) -> dict[str, Any]:
    if not isinstance(draws, Mapping):
        raise InputError(f"The draws of a NumPyro model must be a dict by site name, got {type(draws).__name__}.")
    for name, enumerable in sites.discrete.items():
        if name in draws or not enumerable:
            raise refuse_discrete(name)
    if missing := [name for name in sites.shapes if name not in draws]:
        raise InputError(
            f"The draws lack the latent site{'s' * (len(missing) > 1)} {', '.join(missing)}. Add "
            "them; if it is data, pass it in model_args or model_kwargs as it was passed to the sampler."
        )
    return {name: draws[name] for name in sorted(sites.shapes)}


def numpyro_source(
    model: Callable[..., Any],
    draws: Any,
    origin: Origin,
    arguments: tuple[Any, ...],
    num_chains: int | None,
    inspect: Callable[[Binding, Sites], None] = lambda binding, sites: None,
) -> Source:
    """`inspect` may refuse the fit once the model's sites are known."""
    if not callable(model):
        raise InputError("The first argument must be the NumPyro model; the draws come second.")

    def build(binding: Binding) -> Source:
        sites = read_sites(model, binding)
        latent = _latent_draws(draws, sites)
        inspect(binding, sites)
        floats = as_floats(by_chain(latent, num_chains, sites.shapes))
        built = build_target(as_model(model, sites), binding, arguments, floats)
        origin.left_out = [name for name in draws if name not in latent]
        if sites.params:
            origin.notes.append(f"The result is conditional on the param sites {', '.join(sites.params)}.")

        def doubtful_priors() -> dict[str, Any]:
            if not sites.doubtful:
                return {}
            values = {name: jnp.asarray(value) for name, value in one_draw(floats).items()}
            trace = handlers.trace(with_values(model, lambda site: values.get(site["name"])))
            found = trace.get_trace(*arguments[0], **arguments[1])
            return {name: found[name]["fn"] for name in sites.doubtful}

        return Source(
            *built,
            binding,
            origin,
            tuple(sites.improper),
            doubtful=sites.doubtful,
            doubtful_priors=doubtful_priors,
            n_observed=sites.n_observed,
        )

    return trace_with(model, arguments, build)
