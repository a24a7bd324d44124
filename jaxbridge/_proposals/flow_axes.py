"""Linear maps that start the flow: whitening, and a rotation that separates independent parts."""

import math

import jax
import jax.numpy as jnp
import optax
from jax import Array

_ROTATION_STEPS = 300
_MAX_ROTATION_DRAWS = 6000
_SCORE_CORRELATION_PENALTY = 1.0


def whitening(x: Array) -> tuple[Array, Array]:
    """The symmetric matrix that gives centred draws `x` a unit covariance, and its inverse."""
    count, size = x.shape
    # Factoring the draws, rather than their covariance, does not square the condition number.
    ridge = 10 * jnp.finfo(x.dtype).eps * jnp.eye(size, dtype=x.dtype)
    triangle = jnp.linalg.qr(jnp.concatenate([x / math.sqrt(count), ridge]), mode="r")
    _, spreads, axes = jnp.linalg.svd(triangle)
    return (axes.T / spreads) @ axes, (axes.T * spreads) @ axes


def separating_rotation(white: Array, scores: Array) -> Array:
    """An orthogonal matrix whose rows are axes along which the posterior is simple.

    This is independent component analysis of the whitened draws and their scores together. Alone it
    would cut a curved ridge at 45 degrees, where both axes look far from normal. Asking also for
    uncorrelated scores puts one axis along the ridge and one across it. Zero scores have no effect.
    """
    stride = math.ceil(len(white) / _MAX_ROTATION_DRAWS)
    white, scores = white[::stride], _tame(scores[::stride])
    information = scores.T @ scores / len(scores)
    identity = jnp.eye(white.shape[1], dtype=white.dtype)

    def loss(turn: Array, rotation: Array) -> Array:
        rotation = rotation + (turn - turn.T) @ rotation
        covariance = rotation @ information @ rotation.T
        inverse_sd = jax.lax.rsqrt(jnp.diag(covariance) + 1e-12)
        correlation = covariance * jnp.outer(inverse_sd, inverse_sd) * (1 - identity)
        contrast = _negentropy(white @ rotation.T) + _negentropy(scores @ (rotation.T * inverse_sd))
        return _SCORE_CORRELATION_PENALTY * jnp.sum(correlation**2) - contrast

    optimiser = optax.adam(
        optax.cosine_decay_schedule(0.2 / math.sqrt(len(identity)), _ROTATION_STEPS), b2=0.9
    )

    def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        rotation, state = carry
        turn, state = optimiser.update(jax.grad(loss)(jnp.zeros_like(identity), rotation), state)
        half = (turn - turn.T) / 4
        return jnp.linalg.solve(identity - half, (identity + half) @ rotation), state  # Cayley's map

    start = jnp.linalg.eigh(information)[1].T
    return jax.lax.fori_loop(0, _ROTATION_STEPS, step, (start, optimiser.init(identity)))[0]


def _tame(scores: Array) -> Array:
    """Drop scores that are not finite, and shorten the longest, which would rule their covariance."""
    lengths = jnp.linalg.norm(scores, axis=1, keepdims=True)
    usable = jnp.isfinite(lengths) & (lengths > 0)
    limit = jnp.quantile(jnp.where(usable, lengths, 0), 0.9)
    return jnp.where(usable, scores / jnp.maximum(lengths, limit), 0)


def _negentropy(y: Array) -> Array:
    """Hyvärinen's (1998) approximation for standardised columns, summed over them."""
    bell = jnp.exp(-(y**2) / 2)
    asymmetry = jnp.mean(y * bell, axis=0)
    peakedness = jnp.mean(bell, axis=0) - math.sqrt(1 / 2)
    return jnp.sum(36 / (8 * math.sqrt(3) - 9) * asymmetry**2 + 24 / (16 * math.sqrt(3) - 27) * peakedness**2)
