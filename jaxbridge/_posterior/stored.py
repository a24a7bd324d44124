"""Whether the log density that the sampler stored is the one that we were given.

Samplers store it up to a constant and on a scale of their own, so each known scale is tried.
"""

import math
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from scipy import special, stats

from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._density.target import Target
from jaxbridge._sources.source import Source
from jaxbridge._tracing.coarse_products import coarsely, has_products
from jaxbridge._types import Points

PerDraw: TypeAlias = Float[np.ndarray, " draw"]
FreeSites: TypeAlias = list[tuple[str, Float[np.ndarray, "draw ..."]]]  # each site's kind and real-line draws

_COMPARED_DRAWS = 256
_MOST_SCALES = 64  # candidates for a multiplier; a quarter of the draws, so that a fit means something
_TOLERANCE = 0.02  # of the stored density's SD
_FILE_ROUNDING = 1e-5  # files keep about six digits, of the draws as well as of the density


@compiled("coarse")
def _log_densities(target: Target, points: Points, coarse: bool) -> Float[jax.Array, "draw version"]:
    def at(i: jax.Array) -> jax.Array:
        if coarse:
            return coarsely(target.program, target.unflatten(points[i]), target.inputs)
        return target.log_q(points[i])[None]

    return map_points(at, len(points), target.program.point_bytes, Work())


def _total(terms: Float[np.ndarray, "draw ..."]) -> PerDraw:
    return terms.reshape(len(terms), -1).sum(1)


def _log_jacobian(sites: FreeSites, by_logit: bool) -> PerDraw:
    """Up to a constant. Two bounds are mapped by the probit here, and by the logit in samplers."""
    total = np.zeros(len(sites[0][1]))
    for kind, u in sites:
        if kind == "half-line":
            total += _total(u)
        elif kind == "interval":
            total += _total(special.log_ndtr(u) + special.log_ndtr(-u) if by_logit else stats.norm.logpdf(u))
        elif kind == "simplex":
            total += _total(special.log_softmax(np.concatenate([u, np.zeros_like(u[..., :1])], -1), -1))
    return total


def _without_multipliers(gap: PerDraw, sites: FreeSites) -> PerDraw:
    """Take out what Stan's `<multiplier=tau>` adds: log tau, once for each parameter that it scales.

    The counts are fitted, and then held to values that a model can have. Free ones would absorb changed data.
    """
    sizes = [math.prod(u.shape[1:]) for kind, u in sites if kind == "real"]
    candidates: list[tuple[PerDraw, np.ndarray]] = []
    for kind, u in sorted(sites, key=lambda site: site[1].size):
        columns = u.reshape(len(u), -1).T[:_MOST_SCALES]
        if kind in ("half-line", "interval"):
            # A variance counts half, and a precision minus half.
            counts = np.arange(-sum(sizes), 2 * sum(sizes) + 1) / 2
            candidates += [(x if kind == "half-line" else special.log_ndtr(x), counts) for x in columns]
        elif kind == "real" and len(columns) == 1:  # the logarithm of a scale, for a whole vector
            candidates.append((columns[0], np.array([0, *(size for size in sizes if size > 1)])))
    if not (candidates := candidates[:_MOST_SCALES]) or not np.isfinite(gap).all():
        return gap
    log_scales = np.stack([column - column.mean() for column, _ in candidates], axis=1)
    fitted = np.linalg.lstsq(log_scales, gap - gap.mean())[0]
    held = [counts[np.argmin(np.abs(counts - count))] for (_, counts), count in zip(candidates, fitted, strict=True)]
    return gap - log_scales @ np.array(held)


def _sensitivity(sites: FreeSites) -> float:
    """About how far log q moves with a relative error in the draws: their distance from zero, in SDs."""
    distances = [(u.mean(0) if kind == "real" else 1) / np.maximum(u.std(0), 1e-30) for kind, u in sites]
    return math.sqrt(sum(np.sum(distance**2) for distance in distances) / 12)  # 1 / 12: a rounding error's variance


def _agrees(log_q: PerDraw, stored: PerDraw, sites: FreeSites) -> bool:
    bare = log_q - _log_jacobian(sites, by_logit=False)  # as emcee stores it
    usual = bare + _log_jacobian(sites, by_logit=True)
    # Some samplers store the potential energy in its place.
    gaps = np.stack([stored - usual, stored + usual, stored - bare, _without_multipliers(stored - usual, sites)])
    spread = np.median(np.abs(gaps - np.median(gaps, axis=1, keepdims=True)), axis=1).min()
    return not spread > _TOLERANCE * stored.std() + _FILE_ROUNDING * (np.abs(stored).max() + _sensitivity(sites))


def differs_from_stored(source: Source) -> bool:
    """Whether the sampler's own log density is another function of the draws."""
    stored, target = source.origin.stored_log_density, source.target
    comparable = set(source.kinds) <= {"real", "interval", "half-line", "simplex"}
    if stored is None or not comparable or np.shape(stored) != target.draws.shape[:2]:
        return False
    picks = np.linspace(0, stored.size - 1, _COMPARED_DRAWS).astype(int)
    stored, points = np.ravel(stored)[picks].astype(float), np.asarray(target.draws).reshape(-1, target.size)[picks]
    sites = list(zip(source.kinds, target.unflatten(points.astype(float)), strict=True))

    def explained(coarse: bool) -> bool:
        versions = np.asarray(_log_densities(target, points, coarse), float).T
        return any(_agrees(log_q, stored, sites) for log_q in versions)

    return not (explained(False) or (has_products(target.program) and explained(True)))
