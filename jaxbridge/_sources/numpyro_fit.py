"""A fitted `numpyro.infer.MCMC`. Its private attributes are touched here and nowhere else."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to

from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import is_traced, under_trace
from jaxbridge._density.program import Binding, Program, spec_of
from jaxbridge._errors import InputError
from jaxbridge._sources.numpyro_model import as_model, numpyro_source
from jaxbridge._sources.numpyro_sites import Sites
from jaxbridge._sources.source import Origin, Source


@compiled("program")
def _at_each(program: Program, points: Any, inputs: Any) -> Any:
    return jax.vmap(program, (0, None))(points, inputs)


def _replay(model: Callable[..., Any], sites: Sites, binding: Binding, z: Any) -> tuple[Program, Any]:
    """The sampler's own view: its unconstrained point to the sites' values and its log density."""

    def replay(point: dict[str, jax.Array], inputs: Any) -> Any:
        values, jacobians = {}, {}

        def visit(name: str, constraint: Any) -> jax.Array:
            transform = biject_to(constraint)
            values[name] = transform(point[name])
            jacobians[name] = jnp.sum(transform.log_abs_det_jacobian(point[name], values[name]))
            return values[name]

        total = as_model(model, sites, wrap_angles=False)(visit, binding.arguments(inputs))
        return values, total + sum(jacobians.values())

    return Program(replay, spec_of({name: site[0] for name, site in z.items()}), binding.specs).hoisted()


def _check_last_state(mcmc: Any, draws: Any, arguments: Any, binding: Binding, sites: Sites) -> None:
    """Two free checks: the model must give the sampler's last density, and its last stored draw."""
    state = mcmc.last_state
    if not hasattr(state, "potential_energy") or is_traced(state, arguments) or under_trace():
        return
    energy = np.atleast_1d(state.potential_energy)
    z = {name: np.asarray(state.z[name], jnp.result_type(float)) for name in sites.shapes}
    z = z if np.ndim(state.potential_energy) else {name: site[None] for name, site in z.items()}
    program, constants = _replay(mcmc.sampler.model, sites, binding, z)
    values, log_density = jax.device_get(_at_each(program, z, (constants, binding.inputs(arguments))))
    eps = max(np.finfo(energy.dtype).eps, np.finfo(log_density.dtype).eps)
    if not np.allclose(-log_density, energy, rtol=200 * eps, atol=0.01 + 1e5 * eps):
        raise InputError(
            f"The model now gives a log density of {log_density[0]:.6g} where the sampler saw {-energy[0]:.6g}. "
            "Its data or its code changed after the run, or it draws random values of its own. Run it again."
        )
    for name, value in values.items():
        stored = np.asarray(draws[name])
        if stored.shape[1] > 1 and (stored == 0).all() and (value != 0).any():
            raise InputError("The stored draws are all zero, as warmup() leaves them. Call mcmc.run() first.")
        if not np.allclose(value, stored[:, -1], rtol=1e-4, atol=1e-3 * stored.std(1).max()):
            raise InputError(
                f"The stored draws of {name} are not the sampler's. NumPyro stores wrong values when a bound "
                "depends on another latent: add any numpyro.deterministic site to the model and run it again. "
                "After warmup(), call run()."
            )


def mcmc_source(mcmc: Any) -> Source:
    model = getattr(mcmc.sampler, "model", None)
    if model is None:
        raise InputError(
            "This MCMC was made from a potential_fn, so it has no model. Use "
            "Posterior(log_density, mcmc.get_samples(group_by_chain=True)), with every constant kept."
        )
    if mcmc.last_state is None:
        raise InputError("This MCMC has no draws yet. Call mcmc.run() first.")
    draws = mcmc.get_samples(group_by_chain=True)
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging", 0)
    origin = Origin(n_divergent=jnp.sum(diverging) if is_traced(diverging) else np.sum(np.asarray(diverging)))
    arguments = (tuple(mcmc._args), dict(mcmc._kwargs), None)
    chains = len(jax.tree.leaves(draws)[0]) if draws else None
    source = numpyro_source(
        model,
        draws,
        origin,
        arguments,
        chains,
        lambda *known: _check_last_state(mcmc, draws, arguments, *known),
    )
    origin.left_out = []  # only the model's own deterministic sites
    return source
