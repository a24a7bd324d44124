"""Whether a distribution that is not known to integrate to one does so."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution, constraints

from jaxbridge._checks.flags import Flag
from jaxbridge._density import support
from jaxbridge._methods.interface import Task
from jaxbridge._methods.table import FALLBACK
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._sources.plain import plain_source
from jaxbridge._sources.source import Doubt

_BRIDGED_DRAWS = 8000
_MOST_BRIDGED = 200  # values in one draw; a bridge over more is slow, and too rough to vouch for them
_TORUS_SIDE = 1024
_NODES = 2048  # on each side of the site's value
_NEAREST, _FARTHEST = 1e-5, 1e9  # the nodes' distances from that value, on the real line
_EVERY_INTEGER = 150  # a sum takes each integer about this far out, and then ever fewer
_QUADRATURE_ERROR = 1e-3  # what rounding in a density leaves, at best
_ROUGHEST = 0.1  # an integral with a larger error vouches for nothing


class Integral(NamedTuple):
    """One for each element of a batch, or one for all of it."""

    log_total: Float[np.ndarray, "*batch"]
    tolerance: Float[np.ndarray, "*batch"]


def _on_torus(distribution: Distribution) -> Integral:
    """By quadrature: where such a prior's constant fails, so does its sampler."""
    angles = np.linspace(-np.pi, np.pi, _TORUS_SIDE, endpoint=False)
    batch = [1] * len(distribution.batch_shape)
    rows = np.stack(np.meshgrid(angles, angles), -1).reshape(_TORUS_SIDE, _TORUS_SIDE, *batch, 2)
    sums = jax.lax.map(lambda row: jax.nn.logsumexp(distribution.log_prob(row), 0), rows)
    log_total = np.asarray(jax.nn.logsumexp(sums, 0)) + 2 * np.log(2 * np.pi / _TORUS_SIDE)
    return Integral(log_total, np.array(_QUADRATURE_ERROR))


def _nodes(discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Offsets whose spacing grows with their size, so that no scale need be known, and their weights."""
    steps = np.arange(-_NODES, _NODES + 1)
    if discrete:
        offsets = np.round(_EVERY_INTEGER * np.sinh(steps / _EVERY_INTEGER))
    else:
        offsets = _NEAREST * np.sinh(steps / _NODES * np.arcsinh(_FARTHEST / _NEAREST))
    return offsets, np.gradient(offsets)


def _on_line(doubt: Doubt, constraint: constraints.Constraint) -> Integral:
    """Sum or integrate each element of a batch of scalars, outwards from the site's value."""
    discrete = constraint.is_discrete
    kind = "" if discrete else support.kind_of(doubt.name, constraint)
    kind = "interval" if kind == "angle" else kind
    offsets, weights = _nodes(discrete)
    # A kink or jump between two nodes shows in the second difference. Neighbouring integers hide nothing.
    gaps = np.where(weights > 1, weights, 0) if discrete else weights

    def log_integrand(u: jax.Array) -> jax.Array:
        value, log_slope = (
            (u.astype(jnp.result_type(doubt.value)), 0.0) if discrete else support.constrain(u, constraint, kind, u)
        )
        log_density = doubt.distribution.log_prob(value) + log_slope
        return jnp.where(constraint(value) & (log_density < jnp.inf), log_density, -jnp.inf)

    @jax.jit
    def integrate(value: jax.Array) -> tuple[jax.Array, ...]:
        centre = value if discrete else support.unconstrain(value, constraint, kind)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)

        def add(state: tuple[jax.Array, ...], node: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
            (log_total, roughness, last, before), (offset, weight, gap) = state, node
            log_height = log_integrand(centre + offset)
            height = jnp.exp(jnp.minimum(log_height, 80))
            roughness = jnp.maximum(roughness, gap * jnp.abs(height - 2 * last + before))
            return (jnp.logaddexp(log_total, log_height + jnp.log(weight)), roughness, height, last), None

        zeros = jnp.zeros_like(centre)
        nodes = jnp.asarray(np.stack([offsets, weights, gaps], axis=1), centre.dtype)
        return jax.lax.scan(add, (zeros - jnp.inf, zeros, zeros, zeros), nodes)[0][:2]  # type: ignore[arg-type]

    shape = np.broadcast_shapes(doubt.value.shape, doubt.distribution.batch_shape)
    log_total, roughness = np.asarray(integrate(np.broadcast_to(doubt.value, shape).astype(float)), float)
    with np.errstate(all="ignore"):
        return Integral(log_total, _QUADRATURE_ERROR + 2 * roughness / np.exp(log_total))


def _log_density(value: jax.Array, distribution: Distribution) -> jax.Array:
    return jnp.sum(distribution.log_prob(value))


def _by_bridge(distribution: Distribution) -> Integral | None:
    """Bridge the distribution's own draws, and count those that leave its declared support as lost."""
    if distribution.support.is_discrete or math.prod(distribution.shape()) > _MOST_BRIDGED:
        return None
    draws = np.asarray(distribution.sample(jax.random.key(0), (_BRIDGED_DRAWS,)))
    inside = np.asarray(distribution.support(draws)).reshape(_BRIDGED_DRAWS, -1).all(1)
    target = plain_source(_log_density, draws[inside], distribution.support, (distribution,), 1).target
    evidence, _ = conclude(FALLBACK("auto").run(jax.random.key(1), Task(target)).found, target.size, SolverOptions())
    if int(evidence.status) & Flag.POOR_OVERLAP:
        return None
    return Integral(np.asarray(evidence.log_ml), 4 * np.asarray(evidence.mcse) + 0.01)


def _integrals(doubt: Doubt) -> list[Integral]:
    """One for each support that may be meant; none if integration is not feasible."""
    distribution, declared = doubt.distribution, doubt.distribution.support
    if declared is None:
        guesses = (constraints.real, constraints.positive, constraints.unit_interval)
        guesses += (constraints.nonnegative_integer, constraints.boolean) * bool(np.all(doubt.value % 1 == 0))
        return [] if distribution.event_shape else [_on_line(doubt, g) for g in guesses if np.all(g(doubt.value))]
    if not distribution.event_shape:
        return [_on_line(doubt, declared)]
    if support.base_of(declared) is constraints.circular and distribution.event_shape == (2,):
        return [_on_torus(distribution)]
    return [integral for integral in [_by_bridge(distribution)] if integral is not None]


def why_unnormalised(doubt: Doubt) -> str | None:
    """A sentence, unless the distribution is found to integrate to one over its declared support."""
    subject = f"The {'likelihood' if doubt.observed else 'prior'} of {doubt.name}"
    try:
        integrals = _integrals(doubt)
    except Exception:  # a user's class may lack a sampler, or fail on values that the model never gives it
        integrals = []
    worst = []
    for integral in integrals:
        log_total, tolerance, present = np.broadcast_arrays(*integral, doubt.present)
        wrong = present & (np.abs(log_total) > tolerance)
        if wrong.any():
            worst.append(max(log_total[wrong], key=abs))
        elif 2 * np.sum(present & (tolerance < _ROUGHEST)) >= present.sum():  # far outliers alone may be rough
            return None
    family = type(doubt.distribution).__name__
    if worst:
        return (
            f"{subject} integrates to exp({min(worst, key=abs):.3f}), not to one, over the support that its "
            f"{family} declares."
        )
    return (
        f"{subject} is a {family}, which is not known to integrate to one and could not be checked. "
        "If it does, vouch for it with allow_improper=True."
    )
