"""The tail index of importance weights."""

import math
from typing import TypeAlias

from jaxtyping import Float

from jaxbridge._compute.arrays import largest, log_sum_exp, namespace, softmax
from jaxbridge._types import Array, Scalar, Truth

LogWeights: TypeAlias = Float[Array, "*draw"]

FINITE_VARIANCE_K = 0.5  # above it the weights have no variance, so a standard error means nothing


def pareto_k(log_weights: LogWeights) -> Scalar:
    """Fit a generalised Pareto to the largest weights (Zhang and Stephens 2009; Vehtari et al. 2024).

    The weights have a finite variance if k < 1/2, and a finite mean if k < 1.
    """
    xp = namespace(log_weights)
    count = int(min(log_weights.size / 5, 3 * math.sqrt(log_weights.size)))
    if count < 5:
        return xp.array(xp.nan, log_weights.dtype)
    top = largest(log_weights.ravel(), count + 1)
    weights = xp.exp(top - top[0])
    excess = weights[:-1] - weights[-1]
    quartile = xp.maximum(excess[count - int(count / 4 + 0.5)], 1e-30)
    size = 30 + int(math.sqrt(count))
    grid = 1 / excess[0] + (1 - xp.sqrt(size / (xp.arange(size) + 0.5))) / (3 * quartile)
    shapes = xp.log1p(-grid[:, None] * excess).mean(1)
    fit = count * (xp.log(-grid / shapes) - shapes - 1)
    k = xp.log1p(-xp.sum(grid * softmax(xp.nan_to_num(fit, nan=-xp.inf))) * excess).mean()
    return (k * count + 5) / (count + 10)


def has_heavy_tail(log_weights: LogWeights, k: Scalar, limit: float) -> Truth:
    """Weights that are all but equal have no tail to judge, whatever k their rounding gives."""
    heaviest = log_weights.max() - log_sum_exp(log_weights) + math.log(log_weights.size)
    return (k > limit) & (heaviest > math.log(2))


def weight_ess(log_weights: LogWeights) -> Scalar:
    xp = namespace(log_weights)
    return 1 / xp.sum(softmax(log_weights.ravel()) ** 2)
