"""Whether a group could hide a mode from the chains. One whose density is log-concave cannot."""

import numpy as np

from jaxbridge._compute.chunks import Work
from jaxbridge._density.evaluate import evaluate_at
from jaxbridge._density.target import Target

_PAIRS = 128
_REACH = 3.0  # SDs of all groups' draws pooled: as far as the search for modes looks
_STEP = 0.2  # of those SDs, between the two points of a pair
_ROUNDING = 1e-3  # of the gradients themselves


def is_concave(rng: np.random.Generator, target: Target, work: Work) -> bool:
    """With the shared parameters held, each group's slope must fall along every step."""
    draws = np.asarray(target.draws).reshape(-1, target.size)
    points = draws[np.linspace(0, len(draws) - 1, _PAIRS).astype(int)]
    places = target.separate(np.arange(target.size))[1]
    own = points[:, places]
    spread = own.std((0, 2), keepdims=True)
    start = own + spread * rng.uniform(0, _REACH, (_PAIRS, 1, own.shape[2])) * rng.normal(size=own.shape)
    step, pairs = _STEP * spread * rng.normal(size=own.shape), np.stack([points, points])
    pairs[..., places] = start, start + step
    scores = evaluate_at(target, pairs.reshape(-1, target.size), work)[1]
    if scores is None:
        return False
    before, after = np.reshape(scores, pairs.shape)[..., places]
    with np.errstate(all="ignore"):
        rising = ((after - before) * step).sum(1) > _ROUNDING * np.abs(before * step).sum(1)
    return not rising.any()
