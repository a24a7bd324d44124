"""Checks of a posterior that need its values, and so run only outside a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxbridge._checks.flags import Flag
from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._density.build import logit_offset
from jaxbridge._density.support import base_of
from jaxbridge._density.target import Target
from jaxbridge._errors import InputError
from jaxbridge._methods.joint.plan import run_joint
from jaxbridge._results.words import element_name
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._sources.plain import plain_source
from jaxbridge._sources.source import Source

_COMPARED_DRAWS = 64
_PRIOR_DRAWS = 8000
_TORUS_SIDE = 1024
_SEARCHED_FOR_DEPENDENCE = 200  # parameters


def _refuse_dependent(target: Target, joined: np.ndarray) -> None:
    def name(index: Any) -> str:
        return element_name(target.sites, int(index))

    if (constant := np.flatnonzero(np.ptp(joined, axis=0) == 0)).size:
        raise InputError(
            f"The parameter {name(constant[0])} is constant in the draws. Move it into the density, or declare "
            "the constraint that fixes it in support=. If the sampler never moved, run it again."
        )
    rows = joined[:: max(len(joined) // 1000, 1)].astype(float)
    _, first, inverse = np.unique(np.arange(1.0, len(rows) + 1) ** 0.5 @ rows, return_index=True, return_inverse=True)
    for copy in np.flatnonzero(first[inverse] != np.arange(target.size)):
        if np.array_equal(joined[:, copy], joined[:, first[inverse[copy]]]):
            raise InputError(
                f"The parameter {name(copy)} duplicates {name(first[inverse[copy]])}. Keep only one of them."
            )
    distinct = np.any(rows[1:] != rows[:-1], axis=1).sum()
    if 1 < target.size <= min(_SEARCHED_FOR_DEPENDENCE, distinct // 3):
        left = np.abs(np.diag(np.linalg.qr(rows - rows.mean(0), mode="r")))
        rounding = 8 * np.finfo(joined.dtype).eps * np.linalg.norm(rows, axis=0)
        if (dependent := np.flatnonzero((left < rounding) & (left < 1e-3 * np.sqrt(len(rows)) * rows.std(0)))).size:
            raise InputError(
                f"The parameter {name(dependent[0])} duplicates a linear function of others. Leave derived quantities "
                "out of the draws, and declare a simplex or a zero-sum vector in support=."
            )


def refuse_bad_draws(source: Source) -> None:
    target = source.target
    for (name, _), count in zip(target.sites, np.asarray(source.faults.outside), strict=True):
        if count:
            raise InputError(
                f"{count:,} draws of {name} lie outside its support. Correct the bounds, or the draws' scale."
            )
    joined = np.asarray(target.draws).reshape(-1, target.size)
    if (lost := np.flatnonzero(~np.isfinite(joined).all(0))).size:
        raise InputError(f"{element_name(target.sites, lost[0])} is constant on its bound. Move it into the density.")
    _refuse_dependent(target, joined)


@compiled("kinds")
def _as_samplers_see(target: Target, points: jax.Array, kinds: tuple[str, ...]) -> Any:
    def at(i: jax.Array) -> Any:
        return target.log_q(points[i]), logit_offset(target, kinds, points[i])

    return map_points(at, len(points), target.program.point_bytes, Work())


def differs_from_stored(source: Source) -> bool:
    """Whether the sampler's own log density, up to a constant, is another function of the draws."""
    stored, target = source.origin.stored_log_density, source.target
    comparable = set(source.kinds) <= {"real", "interval", "half-line", "simplex"}
    if stored is None or not comparable or np.shape(stored) != target.draws.shape[:2]:
        return False
    picks = np.linspace(0, stored.size - 1, _COMPARED_DRAWS).astype(int)
    stored, points = np.ravel(stored)[picks], np.asarray(target.draws).reshape(-1, target.size)[picks]
    log_q, offset = jax.device_get(_as_samplers_see(target, points, source.kinds))
    # Some samplers store the potential energy in its place.
    gaps = np.stack([log_q + offset - stored, log_q + offset + stored])
    spread = np.median(np.abs(gaps - np.median(gaps, axis=1, keepdims=True)), axis=1).min()
    # Files keep about six digits, of the draws as well as of the density.
    return bool(spread > 0.02 * stored.std() + 1e-5 * np.abs(stored).max())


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
            run_joint(jax.random.key(1), target, Work(), method="warp3"),
            target.size,
            SolverOptions(),
        )
    except InputError:
        return None
    log_total, error = float(evidence.log_ml), float(evidence.mcse)
    if int(evidence.status) & Flag.POOR_OVERLAP and abs(log_total) < 10 or not abs(log_total) > 4 * error + 0.01:
        return None
    return f"The prior of {name} integrates to exp({log_total:.3f} ± {error:.3f}), not to one."
