"""The tail index of importance weights."""

import math

import jax
import jax.numpy as jnp


def pareto_k(log_weights: jax.Array) -> jax.Array:
    """Fit a generalised Pareto to the largest weights (Zhang and Stephens 2009; Vehtari et al. 2024).

    The weights have a finite variance if k < 1/2, and a finite mean if k < 1.
    """
    count = int(min(log_weights.size / 5, 3 * math.sqrt(log_weights.size)))
    if count < 5:
        return jnp.array(jnp.nan, log_weights.dtype)
    top = jax.lax.top_k(log_weights.ravel(), count + 1)[0]
    weights = jnp.exp(top - top[0])
    excess = weights[:-1] - weights[-1]
    quartile = jnp.maximum(excess[count - int(count / 4 + 0.5)], 1e-30)
    size = 30 + int(math.sqrt(count))
    grid = 1 / excess[0] + (1 - jnp.sqrt(size / (jnp.arange(size) + 0.5))) / (3 * quartile)
    shapes = jnp.log1p(-grid[:, None] * excess).mean(1)
    fit = count * (jnp.log(-grid / shapes) - shapes - 1)
    k = jnp.log1p(-jnp.sum(grid * jax.nn.softmax(jnp.nan_to_num(fit, nan=-jnp.inf))) * excess).mean()
    return (k * count + 5) / (count + 10)


def has_heavy_tail(log_weights: jax.Array, k: jax.Array, limit: float) -> jax.Array:
    """Weights that are all but equal have no tail to judge, whatever k their rounding gives."""
    largest = log_weights.max() - jax.nn.logsumexp(log_weights) + math.log(log_weights.size)
    return (k > limit) & (largest > math.log(2))


def weight_ess(log_weights: jax.Array) -> jax.Array:
    return 1 / jnp.sum(jax.nn.softmax(log_weights.ravel()) ** 2)
