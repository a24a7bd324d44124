"""Metropolis proposals for many participants at once, learnt from earlier draws."""

import numpy as np
from jaxtyping import Bool, Float

_JITTER = 1e-3  # keeps a covariance of few or repeated draws invertible
_JUMP_SHARE = 0.15
_SHORTEST_TURN, _SHORTEST_STRIDE = 0.15, 0.1

Positions = Float[np.ndarray, "chain parameter participant"]


def accepts(random: np.random.Generator, log_ratio: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return log_ratio > -random.standard_exponential(log_ratio.shape)


class Archive:
    """Earlier draws of each participant's parameters, and the normal density that fits them."""

    def __init__(self, draws: Float[np.ndarray, "draw parameter participant"]) -> None:
        self.draws, self.mean = draws, draws.mean(0)
        centred = (draws - self.mean).T
        covariance = centred @ centred.mT / len(draws)
        identity = np.eye(draws.shape[1])
        self.scale = np.linalg.cholesky(covariance * (1 + _JITTER * identity) + 1e-12 * identity)
        self.inverse = np.linalg.inv(self.scale)

    def offer(
        self, random: np.random.Generator, current: Positions, number: int
    ) -> tuple[Positions, Float[np.ndarray, "chain 1 participant"] | float]:
        """New positions, and the log of the backward over the forward proposal density."""
        return self._turn(random, current) if number % 2 else (stride(random, current, self.draws), 0.0)

    def _turn(self, random: np.random.Generator, current: Positions) -> tuple[Positions, np.ndarray]:
        """Part of the way to a fresh draw of the fitted normal (Cotter, Roberts, Stuart and White 2013)."""
        white = self.inverse @ (current - self.mean).T
        share = np.minimum(_SHORTEST_TURN ** random.uniform(-0.3, 1, white[:, :1].shape), 1)
        moved = np.sqrt(1 - share**2) * white + share * random.normal(size=white.shape)
        return self.mean + (self.scale @ moved).T, (moved**2 - white**2).sum(1, keepdims=True).T / 2


def stride(
    random: np.random.Generator, current: Positions, draws: Float[np.ndarray, "draw parameter participant"]
) -> Positions:
    """Move along the difference of two `draws` (ter Braak and Vrugt 2008). A full stride can change mode."""
    first, second = draws[random.integers(len(draws), size=(2, len(current)))]
    length = np.minimum(_SHORTEST_STRIDE ** random.uniform(-_JUMP_SHARE, 1, current[:, :1].shape), 1)
    # Moving only some parameters lets one that the choices leave free go a long way.
    chance = random.random(current.shape)
    moving = chance <= np.maximum(random.uniform(0, 2, length.shape), chance.min(1, keepdims=True))
    return current + moving * length * (first - second)
