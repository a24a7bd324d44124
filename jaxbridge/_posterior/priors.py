"""Whether a prior integrates to one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxbridge._checks.flags import Flag
from jaxbridge._density.support import base_of
from jaxbridge._errors import InputError
from jaxbridge._methods.interface import Task
from jaxbridge._methods.table import FALLBACK
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._sources.plain import plain_source

_PRIOR_DRAWS = 8000
_TORUS_SIDE = 1024


def _log_prior(value: jax.Array, prior: Any) -> jax.Array:
    return jnp.sum(prior.log_prob(value))


def _unnormalised_on_torus(name: str, prior: Any) -> str | None:
    """By quadrature: where such a prior's constant fails, so does its sampler."""
    angles = np.linspace(-np.pi, np.pi, _TORUS_SIDE, endpoint=False)
    rows = np.stack(np.meshgrid(angles, angles), -1).reshape(_TORUS_SIDE, _TORUS_SIDE, *[1] * len(prior.batch_shape), 2)
    sums = jax.lax.map(lambda row: jax.nn.logsumexp(prior.log_prob(row), 0), rows)
    log_total = float(jnp.sum(jax.nn.logsumexp(sums, 0) + 2 * np.log(2 * np.pi / _TORUS_SIDE)))
    return None if abs(log_total) < 0.01 else f"The prior of {name} integrates to exp({log_total:.3f}), not to one."


def unnormalised_prior(name: str, prior: Any) -> str | None:
    """Integrate a prior over its support, by bridging its own draws. A sentence if that is not one."""
    if base_of(prior.support) is constraints.circular and prior.event_shape == (2,):
        return _unnormalised_on_torus(name, prior)
    try:
        draws = prior.sample(jax.random.key(0), (_PRIOR_DRAWS,))
    except NotImplementedError:
        return None
    inside = np.asarray(prior.support(draws)).reshape(_PRIOR_DRAWS, -1).all(1).mean()
    if inside < 0.995:
        return f"Only {inside:.0%} of the prior of {name} lies in its declared support; give it the right support=."
    try:
        target = plain_source(_log_prior, draws, prior.support, (prior,), 1).target
        evidence, _ = conclude(
            FALLBACK.run(jax.random.key(1), Task(target)).found,
            target.size,
            SolverOptions(),
        )
    except InputError:
        return None
    log_total, error = float(evidence.log_ml), float(evidence.mcse)
    if int(evidence.status) & Flag.POOR_OVERLAP and abs(log_total) < 10 or not abs(log_total) > 4 * error + 0.01:
        return None
    return f"The prior of {name} integrates to exp({log_total:.3f} ± {error:.3f}), not to one."
