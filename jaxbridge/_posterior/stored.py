"""Whether the log density that the sampler stored is the one that we were given."""

from typing import Any

import jax
import numpy as np

from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._density.build import logit_offset
from jaxbridge._density.target import Target
from jaxbridge._sources.source import Source

_COMPARED_DRAWS = 64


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
