"""The multivariate normal proposal, and the ways to fit it."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxbridge._compute import linalg
from jaxbridge._compute.trees import pytree

COVARIANCES = ("auto", "moments", "shrunk", "score")
THINNING = 1.5  # the paper divides the SD by this for the harmonic mean


@pytree
class Normal:
    mean: jax.Array
    scale: jax.Array  # lower triangular
    inverse: jax.Array

    @classmethod
    def of(cls, mean: jax.Array, scale: jax.Array) -> "Normal":
        return cls(mean, scale, linalg.solve_triangular(scale, jnp.eye(len(mean), dtype=scale.dtype), lower=True))

    def whiten(self, x: jax.Array) -> jax.Array:
        return (x - self.mean) @ self.inverse.T

    def _log_prob_white(self, z: jax.Array) -> jax.Array:
        log_volume = jnp.log(jnp.diag(self.scale)).sum() + len(self.mean) * math.log(2 * math.pi) / 2
        return -jnp.sum(z**2, axis=-1) / 2 - log_volume

    def log_prob(self, x: jax.Array) -> jax.Array:
        return self._log_prob_white(self.whiten(x))

    def sample_and_log_prob(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + self.scale @ z, self._log_prob_white(z)

    def sample(self, key: jax.Array) -> jax.Array:
        return self.sample_and_log_prob(key)[0]


def gram_factor(rows: jax.Array) -> jax.Array:
    """The lower Cholesky factor of rowsᵀ rows. By QR, since the product would square the rounding."""
    upper = linalg.qr(rows, mode="r")
    return upper.T * jnp.where(jnp.diag(upper) < 0, -1, 1)


def _shrunk(z: jax.Array, time: jax.Array) -> jax.Array:
    """Correlations pulled toward zero by the share of them that is noise (Schäfer and Strimmer 2005)."""
    count, size = z.shape
    correlation = z.T @ z / (count - 1)
    off = 1 - jnp.eye(size, dtype=z.dtype)
    noise = time * jnp.sum(off * (1 - correlation**2) ** 2) / count
    share = jnp.clip(noise / (jnp.sum(off * correlation**2) + 1e-30), 1e-5, 1)
    return linalg.cholesky(correlation * (1 - share * off))


def _score_informed(factor: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The geometric mean of the draws' covariance and the inverse of the scores' (Micaletto and Vehtari).

    For a normal posterior the sampling noise cancels, in the mean as well.
    """
    white = (scores - scores.mean(0)) @ factor
    values, vectors = linalg.eigh(white.T @ white / (len(scores) - 1))
    scale = factor @ linalg.cholesky((vectors / jnp.sqrt(values)) @ vectors.T)
    return scale @ (scale.T @ scores.mean(0)), scale


def _candidates(z: jax.Array, scores: Any, time: jax.Array, covariance: str) -> list[tuple[jax.Array, jax.Array]]:
    count, size = z.shape
    zero, found = jnp.zeros(size, z.dtype), []
    factor = gram_factor(z / math.sqrt(count - 1)) if count > size else None
    if factor is not None and (covariance in ("auto", "moments") or (covariance == "score" and scores is None)):
        found.append((zero, factor))
    if factor is not None and scores is not None and covariance in ("auto", "score"):
        found.append(_score_informed(factor, scores))
    if covariance in ("auto", "shrunk") or not found:
        found.append((zero, _shrunk(z, time)))
    if covariance == "auto" and scores is not None:
        variance = 1 / scores.std(0, ddof=1)
        found.append((variance * scores.mean(0), jnp.diag(jnp.sqrt(variance))))
    return found


def fit_normal(draws: jax.Array, log_q: Any, scores: Any, time: Any, covariance: str) -> Normal:
    """Fit to `draws` (draw, parameter), whose autocorrelation time is about `time`.

    Of several candidates, "auto" keeps the one whose log ratio to q varies least.
    """
    mean, sd = draws.mean(0), draws.std(0, ddof=1)
    z = (draws - mean) / sd  # so that scales a million apart do no harm
    found = _candidates(z, None if scores is None else scores * sd, time, covariance)
    normals = jax.vmap(Normal.of)(*(jnp.stack(part) for part in zip(*found, strict=True)))
    best: Any = 0
    if len(found) > 1:
        log_g = jax.vmap(lambda normal: normal.log_prob(z))(normals)
        ratios = log_q - log_q.mean() - log_g
        spread = jnp.abs(ratios - ratios.mean(1, keepdims=True)).mean(1)
        # Where q jumps to zero, the scores suggest a normal that matches it but lies mostly outside.
        overfit = draws.shape[1] ** 2 * time / len(draws)
        near = log_g.mean(1) > log_g[0].mean() - 1 - overfit
        best = jnp.argmin(jnp.where(near & jnp.isfinite(spread), spread, jnp.inf))
    chosen = jax.tree.map(lambda leaf: leaf[best], normals)
    return Normal(mean + sd * chosen.mean, sd[:, None] * chosen.scale, chosen.inverse / sd)


@pytree
class Defended:
    """A normal with a small, wider Student-t share that bounds the weights in the tails."""

    normal: Normal

    _SHARE, _WIDTH, _FREEDOM = 0.1, 1.5, 4

    def sample(self, key: jax.Array) -> jax.Array:
        normal_key, uniform_key = jax.random.split(key)
        z = jax.random.normal(normal_key, self.normal.mean.shape)
        pick, *others = 1 - jax.random.uniform(uniform_key, (3,))
        stretch = self._WIDTH * jax.lax.rsqrt(1e-12 - 2 * jnp.log(others[0] * others[1]) / self._FREEDOM)
        return self.normal.mean + self.normal.scale @ z * jnp.where(pick <= self._SHARE, stretch, 1)

    def log_prob(self, x: jax.Array) -> jax.Array:
        size, freedom = len(self.normal.mean), self._FREEDOM
        squared = jnp.sum(self.normal.whiten(x) ** 2)
        normal = math.log1p(-self._SHARE) - (squared + size * math.log(2 * math.pi)) / 2
        student = (
            math.log(self._SHARE)
            + student_constant(freedom, size)
            - size * math.log(self._WIDTH)
            - (freedom + size) / 2 * jnp.log1p(squared / (freedom * self._WIDTH**2))
        )
        return jnp.logaddexp(normal, student) - jnp.log(jnp.diag(self.normal.scale)).sum()


def student_constant(freedom: float, size: int) -> float:
    """The log density of a standard multivariate Student-t at its centre."""
    return math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size * math.log(freedom * math.pi) / 2
