"""Gradient descent on a flow, with early stopping."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbridge._proposals.flow_layers import Bend, Conditional, Flow

_BATCH = 128
_LEARNING_RATE = 0.01
_MIXING_RATE = 0.2  # relative to the learning rate
_STEPS_PER_ROUND = 100
_MAX_ROUNDS = 40
_MAX_STALLS = 4  # rounds without progress; each halves the learning rate
_MIN_PROGRESS = 0.01
_SPREAD_FLOOR = 0.02  # log ratios that vary less than this add next to nothing to the error

Weights = tuple[Bend, Array, Conditional]


class Sample(NamedTuple):
    draws: Array
    log_q: Array


class _Progress(NamedTuple):
    weights: Weights
    optimiser_state: optax.OptState
    best: Flow
    best_loss: Array
    rounds: Array
    stalls: Array


def misfit(flow: Flow, sample: Sample) -> Array:
    """The negative log likelihood, plus the log of the spread of log q - log g.

    The spread vanishes at a perfect fit, and so does the noise in its gradient; its logarithm gives it
    more weight as the fit improves. The likelihood is what keeps the mass on the draws.
    """
    log_g = jax.vmap(flow.log_prob)(sample.draws)
    known = jnp.isfinite(sample.log_q)
    ratios = jnp.where(known, sample.log_q - log_g, 0)
    count = jnp.maximum(known.sum(dtype=log_g.dtype), 1)
    spread = jnp.where(known, jnp.abs(ratios - ratios.sum() / count), 0).sum() / count
    return jnp.log(spread + _SPREAD_FLOOR) - log_g.mean()


def held_out_misfit(flow: Flow, sample: Sample) -> Array:
    loss = misfit(flow, sample)
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def train(key: Array, start: Flow, training: Sample, validation: Sample) -> tuple[Flow, Array]:
    """The flow that did best on `validation`, and its misfit there."""
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(10.0), optax.adam(_LEARNING_RATE, b2=0.99)
    )

    def assemble(weights: Weights) -> Flow:
        bend, mixing, conditionals = weights
        linear = start.linear + _MIXING_RATE * mixing @ start.linear
        return dataclasses.replace(start, bend=bend, linear=linear, conditionals=conditionals)

    def run_round(progress: _Progress) -> _Progress:
        slowdown = 0.5 ** progress.stalls.astype(start.centre.dtype)

        def step(carry: tuple, rows: Array) -> tuple[tuple, None]:
            weights, state, average = carry
            batch = Sample(training.draws[rows], training.log_q[rows])
            updates, state = optimiser.update(jax.grad(lambda w: misfit(assemble(w), batch))(weights), state)
            weights = optax.tree.add_scale(weights, slowdown, updates)
            return (weights, state, optax.incremental_update(weights, average, 0.04)), None

        round_key = jax.random.fold_in(key, progress.rounds)
        batches = jax.random.randint(round_key, (_STEPS_PER_ROUND, _BATCH), 0, len(training.draws))
        carry = (progress.weights, progress.optimiser_state, progress.weights)
        (weights, state, average), _ = jax.lax.scan(step, carry, batches)
        flow = assemble(average)  # averaging removes most of the steps' jitter
        loss = held_out_misfit(flow, validation)
        return _Progress(
            weights,
            state,
            optax.tree.where(loss < progress.best_loss, flow, progress.best),
            jnp.minimum(loss, progress.best_loss),
            progress.rounds + 1,
            progress.stalls + jnp.where(loss < progress.best_loss - _MIN_PROGRESS, 0, 1),
        )

    def unfinished(progress: _Progress) -> Array:
        return (progress.rounds < _MAX_ROUNDS) & (progress.stalls < _MAX_STALLS)

    weights = (start.bend, jnp.zeros_like(start.linear), start.conditionals)
    zero, worst = jnp.zeros((), int), jnp.full((), jnp.inf, start.centre.dtype)
    end = jax.lax.while_loop(
        unfinished, run_round, _Progress(weights, optimiser.init(weights), start, worst, zero, zero)
    )
    return end.best, end.best_loss
