"""The optimal bridge's fixed point and its error, from two vectors of log ratios."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbridge._compute.arrays import log_sum_exp, namespace
from jaxbridge._compute.control import compiled
from jaxbridge._statistics.chains import effective_ratios

TOLERANCE = 1e-10


class Solution(NamedTuple):
    log_z: jax.Array
    proposal_variance: jax.Array  # the two terms of the squared relative error
    posterior_variance: jax.Array
    overlap: jax.Array
    iterations: jax.Array
    converged: jax.Array
    ess: jax.Array
    weight: jax.Array  # s1, the posterior side's weight
    posterior_influence: jax.Array  # each draw's first-order effect on log_z, times their number
    proposal_influence: jax.Array


def _log_mean_sigmoid(u: Any) -> tuple[Any, Any]:
    """log mean σ(u), and σ(u) scaled to mean one; safe however negative u is."""
    xp = namespace(u)
    shift = xp.clip(u.max(), xp.finfo(u.dtype).min, 0)
    scaled = 1 / (xp.exp(shift) + xp.exp(shift - u))
    return xp.log(scaled.mean()) + shift, scaled / scaled.mean()


def _residual(t: jax.Array, l1: jax.Array, l2: jax.Array, log_odds: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The plain iteration's step from log Z = t, which falls with t, and minus its slope."""
    top, f1 = _log_mean_sigmoid(l2 - t + log_odds)
    bottom, f2 = _log_mean_sigmoid(t - l1 - log_odds)
    slope = 2 - jnp.exp(top) * jnp.mean(f1**2) - jnp.exp(bottom) * jnp.mean(f2**2)
    return top - bottom - log_odds, slope


@compiled("newton", "max_iterations")
def _fixed_point(
    l1: jax.Array, l2: jax.Array, log_odds: jax.Array, newton: bool, max_iterations: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    rounding = 16 * jnp.finfo(l1.dtype).eps
    lowest = jnp.minimum(*(jnp.where(jnp.isfinite(side), side, 0).min() for side in (l1, l2)))
    low = lowest - np.log(l2.size) - jnp.abs(log_odds) - 1
    high = jnp.maximum(l1.max(), l2.max()) + 1

    def step(state: Any) -> Any:
        t, low, high, count, _ = state
        residual, slope = _residual(t, l1, l2, log_odds)
        low, high = jnp.where(residual > 0, t, low), jnp.where(residual > 0, high, t)
        if newton:
            guess = t + residual / slope
            new = jnp.where((guess >= low) & (guess <= high) & (count < 30), guess, (low + high) / 2)
            new = jnp.where(jnp.abs(residual) <= rounding, t, new)
        else:
            new = t + residual
        done = jnp.abs(new - t) <= jnp.maximum(TOLERANCE, rounding * (1 + jnp.abs(t)))
        return jnp.where(jnp.isfinite(residual), new, jnp.nan), low, high, count + 1, done

    # The plain iteration starts at Z = 0, so its first iterate is the harmonic mean of the ratios.
    start = jnp.zeros((), l1.dtype) if newton else np.log(l1.size) - jax.nn.logsumexp(-l1)
    state = (start.astype(l1.dtype), low, high, jnp.int32(0 if newton else 1), jnp.array(False))
    t, _, _, count, done = lax.while_loop(lambda s: ~s[4] & jnp.isfinite(s[0]) & (s[3] < max_iterations), step, state)
    return t, count, done & jnp.isfinite(t)


def _centre_folds(x: Any, folds: int) -> tuple[Any, Any]:
    """Subtract each fold's mean. Folds are equal runs of the chains laid end to end."""
    xp = namespace(x)
    size = -(-x.size // folds)
    counts = np.diff(np.minimum(np.arange(folds + 1) * size, x.size))
    rows = xp.pad(x.ravel(), (0, folds * size - x.size)).reshape(folds, size)
    means = rows.sum(1) / np.maximum(counts, 1).astype(x.dtype)
    return (rows - means[:, None]).ravel()[: x.size].reshape(x.shape), means


def solve(l1: Any, l2: Any, *, newton: bool = True, use_ess: bool = True, max_iterations: int = 1000) -> Solution:
    """Bridge `l1`, shaped (chain, draw), with `l2`, shaped (fold, draw).

    Each fold may have its own proposal: the bridge identity holds in every fold, so also in their sum.
    """
    xp = namespace(l1)
    folds = l2.shape[0]
    finite = xp.isfinite(l1)
    centre = xp.where(finite, l1, 0).sum() / xp.maximum(finite.sum(), 1)
    l1, l2 = l1 - centre, l2 - centre
    n1 = xp.asarray(l1.size, l1.dtype)
    if use_ess:
        n1 = xp.minimum(effective_ratios(_centre_folds(xp.where(finite, l1, 0), folds)[0], folds), n1)
    log_odds = xp.log(n1 / l2.size)
    t, iterations, converged = map(xp.asarray, _fixed_point(l1, l2, log_odds, newton, max_iterations))

    top, f1 = _log_mean_sigmoid(l2 - t + log_odds)
    _, f2 = _log_mean_sigmoid(t - l1 - log_odds)
    (f1, means1), (f2, means2) = _centre_folds(f1, folds), _centre_folds(f2, folds)
    a = xp.mean(f1**2) / max(l2.size - folds, 1)
    ess = effective_ratios(f2, folds)
    b = f2.var() / ess
    if folds == 2:
        b = 2 * b  # two halves that fit each other's proposals make the same error twice
    elif folds > 2:
        # Centring hides what differs between folds. Count it where it is beyond chance.
        between = xp.var(means1 - means2, ddof=1) / folds
        b = xp.where(between > 3.5 * (a + b), between - a, b)
    weight = n1 / (n1 + l2.size)
    overlap = xp.minimum(xp.exp(top) / weight, 1)
    return Solution(t + centre, a, b, overlap, iterations, converged, ess, weight, -f2, f1)


def log_mean(log_terms: Any) -> tuple[Any, Any]:
    """The log of the terms' mean, and each term's influence on it."""
    xp = namespace(log_terms)
    value = log_sum_exp(log_terms) - np.log(log_terms.size).item()
    scaled = xp.exp(log_terms - log_terms.max())
    return value, scaled / scaled.mean() - 1
