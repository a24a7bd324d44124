"""A mixture of Student-t densities that follows one participant's ridges and modes."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

_FREEDOM = 6
_COMPONENTS, _EM_STEPS = 24, 8
_PRIOR_SHARE, _WIDE_SHARE = 0.05, 0.05  # they bound the weights, and keep looking where no draw has been
_FLATTENING = 0.7  # a power of the weights, in favour of lesser modes
_LEAST_SPREAD = 0.03  # of the whole covariance; it holds up a component that has few points

Points = Float[np.ndarray, "point parameter"]


def _features(points: Points) -> Float[np.ndarray, "point feature"]:
    """All products of two of (1, x), so that one matrix product gives every component's distances or moments."""
    extended = np.concatenate([np.ones((1, len(points))), points.T])
    first, second = np.triu_indices(len(extended))
    return (extended[first] * extended[second]).T


@dataclasses.dataclass(frozen=True)
class Mixture:
    weight: Float[np.ndarray, " component"]
    mean: Float[np.ndarray, "component parameter"]
    spread: Float[np.ndarray, "component parameter parameter"]  # the square of the scale

    @classmethod
    def fit(cls, random: np.random.Generator, points: Points) -> "Mixture":
        """By EM, from randomly chosen points. The prior is taken to be standard normal."""
        size, features = points.shape[1], _features(points)
        whole = np.atleast_2d(np.cov(points.T)) + 1e-10 * np.eye(size)
        centres = points[random.choice(len(points), _COMPONENTS, replace=False)]
        mixture = cls(np.full(_COMPONENTS, 1 / _COMPONENTS), centres, np.tile(whole / 4, (_COMPONENTS, 1, 1)))
        first, second = np.triu_indices(size + 1)
        for _ in range(_EM_STEPS):
            each = mixture._each(features)[0]
            moments = np.empty((_COMPONENTS, size + 1, size + 1))
            moments[:, first, second] = moments[:, second, first] = (each / each.sum(0)) @ features
            count = moments[:, :1, :1] + 1e-9
            mean = moments[:, 1:, :1] / count
            scatter = moments[:, 1:, 1:] - count * mean * mean.mT
            spread = (scatter + size * _LEAST_SPREAD * whole) / (count + size)
            mixture = cls(count.ravel() / len(points), mean[..., 0], spread)
        weight = mixture.weight**_FLATTENING
        return cls(
            np.append((1 - _PRIOR_SHARE - _WIDE_SHARE) * weight / weight.sum(), [_PRIOR_SHARE, _WIDE_SHARE]),
            np.concatenate([mixture.mean, [np.zeros(size), points.mean(0)]]),
            np.concatenate([mixture.spread, [np.eye(size), 2 * whole]]),
        )

    def sample(self, random: np.random.Generator, count: int) -> Points:
        sizes, scales = random.multinomial(count, self.weight), np.linalg.cholesky(self.spread)
        noise = random.normal(size=(count, self.mean.shape[1]))
        noise *= np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        parts = zip(self.mean, scales, np.split(noise, np.cumsum(sizes)[:-1]), strict=True)
        return np.concatenate([mean + part @ scale.T for mean, scale, part in parts])[random.permutation(count)]

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        each, top = self._each(_features(points))
        return top + np.log(each.sum(0))

    def _each(self, features: np.ndarray) -> tuple[Float[np.ndarray, "component point"], np.ndarray]:
        """Each component's weighted density over the largest, and the log of that largest."""
        size, scales = self.mean.shape[1], np.linalg.cholesky(self.spread)
        inverse = np.linalg.inv(scales)
        whiten = np.concatenate([-inverse @ self.mean[..., None], inverse], axis=2)
        first, second = np.triu_indices(size + 1)
        squared = ((whiten.mT @ whiten)[:, first, second] * np.where(first == second, 1, 2)) @ features.T
        power = (_FREEDOM + size) / 2
        constant = math.lgamma(power) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM * math.pi)
        peak = np.log(self.weight) + constant - np.log(np.diagonal(scales, 0, 1, 2)).sum(1)
        # The distances cancel and need double precision. What follows does not, and is far quicker in single.
        each = peak[:, None].astype(np.float32) - power * np.log(1 + squared.astype(np.float32) / _FREEDOM)
        top = each.max(0)
        return np.exp(each - top), top
