"""The tail index of importance weights."""

import math
from typing import TypeAlias

from jaxtyping import Float

from jaxbridge._compute.arrays import largest, log_sum_exp, namespace, softmax
from jaxbridge._types import Array, Count, Scalar, Truth

LogWeights: TypeAlias = Float[Array, "*draw"]

FINITE_VARIANCE_K = 0.5  # above it the weights have no variance, so a standard error means nothing
_GRID = 64  # points at which the tail's scale is tried


def pareto_k(log_weights: LogWeights, size: Count | int) -> Scalar:
    """Fit a generalised Pareto to the largest weights (Zhang and Stephens 2009; Vehtari et al. 2024).

    The weights have a finite variance if k < 1/2, and a finite mean if k < 1. Of the weights, `size` are
    real, and the rest is padding.
    """
    xp = namespace(log_weights)
    most = int(min(log_weights.size / 5, 3 * math.sqrt(log_weights.size)))
    if most < 5:
        return xp.array(xp.nan, log_weights.dtype)
    count = xp.minimum(xp.minimum(size / 5, 3 * xp.sqrt(size)).astype(int), most)
    top = largest(log_weights.ravel(), most + 1)
    weights = xp.exp(top - top[0])
    excess = xp.maximum(weights - weights[count], 0)
    quartile = xp.maximum(excess[count - (count + 2) // 4], 1e-30)
    grid = 1 / excess[0] + (1 - xp.sqrt(_GRID / (xp.arange(_GRID) + 0.5))) / (3 * quartile)
    shapes = xp.log1p(-grid[:, None] * excess).sum(1) / count
    fit = count * (xp.log(-grid / shapes) - shapes - 1)
    k = xp.log1p(-xp.sum(grid * softmax(xp.nan_to_num(fit, nan=-xp.inf))) * excess).sum() / count
    return (k * count + 5) / (count + 10)


def has_heavy_tail(log_weights: LogWeights, size: Count | int, k: Scalar, limit: float) -> Truth:
    """Weights that are all but equal have no tail to judge, whatever k their rounding gives."""
    heaviest = log_weights.max() - log_sum_exp(log_weights) + namespace(log_weights).log(size)
    return (k > limit) & (heaviest > math.log(2))


def weight_ess(log_weights: LogWeights) -> Scalar:
    xp = namespace(log_weights)
    return 1 / xp.sum(softmax(log_weights.ravel()) ** 2)
