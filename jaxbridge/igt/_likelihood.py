"""The Expectancy Valence likelihood."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxbridge.igt._data import IGTData

LANES = 8
_TRIALS_PER_LOG = 60  # a denominator is at most 4, and 4^60 fits in float32


def softmax_parts(
    valences: jax.Array | Sequence[jax.Array], sensitivity: jax.Array | float, chosen: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The chosen deck's log numerator, and the denominator. Sorting out the best deck saves one exponential."""
    a, b, c, d = valences
    first, second = jnp.maximum(a, b), jnp.maximum(c, d)
    best = jnp.maximum(first, second)
    others = jnp.minimum(a, b), jnp.minimum(c, d), jnp.minimum(first, second)
    own = jnp.where(chosen < 2, jnp.where(chosen == 0, a, b), jnp.where(chosen == 2, c, d))
    denominator = 1 + sum(jnp.exp(sensitivity * (v - best)) for v in others)
    return jnp.where(chosen >= 0, sensitivity * (own - best), 0), jnp.where(chosen >= 0, denominator, 1)


def _learn(valences: Any, decks: Any, w: jax.Array, a: jax.Array, outcome: Any) -> Any:
    chosen, gain, loss = outcome
    utility = gain + w * (loss - gain)
    return jax.tree.map(lambda v, deck: jnp.where(chosen == deck, v + a * (utility - v), v), valences, decks)


def _in_two_passes(w: Any, a: Any, c: Any, outcomes: Any, following: jax.Array, log_time: jax.Array) -> jax.Array:
    """The form with the quickest gradient: only the linear update is in the loop."""

    def step(valences: jax.Array, outcome: Any) -> Any:
        return (valences := _learn(valences, np.arange(4)[:, None], w, a, outcome)), valences

    valences = jax.lax.scan(step, jnp.zeros((4, len(w))), outcomes)[1]
    top, bottom = softmax_parts(jnp.moveaxis(valences, 1, 0), jnp.exp((4 * c - 2) * log_time[:, None]), following)
    return (top - jnp.log(bottom)).sum(0)


@jax.custom_jvp
def _in_one_pass(w: Any, a: Any, c: Any, outcomes: Any, following: jax.Array, log_time: jax.Array) -> jax.Array:
    """The form with the quickest value: nothing is stored for each trial, and many share one logarithm."""
    # The last axis should fill vector registers. For a lone participant that is vmap's axis, not the decks'.
    decks = np.arange(4)[:, None] if len(w) >= LANES else (0, 1, 2, 3)

    def step(state: Any, trial: Any) -> Any:
        outcome, chosen, log_t = trial
        valences = _learn(state[0], decks, w, a, outcome)
        top, bottom = softmax_parts(valences, jnp.exp((4 * c - 2) * log_t), chosen)
        return (valences, state[1] + top, state[2] * bottom), None

    def block(state: Any, trials: Any) -> Any:
        valences, total, product = jax.lax.scan(step, (*state, jnp.ones_like(w)), trials)[0]
        return (valences, total - jnp.log(product)), None

    blocks = max(math.ceil(len(log_time) / _TRIALS_PER_LOG), 1)

    def in_blocks(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, [(0, -len(x) % blocks)] + [(0, 0)] * (x.ndim - 1), constant_values=-1)
        return padded.reshape(blocks, len(padded) // blocks, *x.shape[1:])

    start = jax.tree.map(lambda deck: jnp.zeros(np.broadcast_shapes(np.shape(deck), w.shape)), decks)
    return jax.lax.scan(block, (start, jnp.zeros_like(w)), jax.tree.map(in_blocks, (outcomes, following, log_time)))[0][
        1
    ]


@functools.partial(_in_one_pass.defjvp, symbolic_zeros=True)
def _differentiate(primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def value(moved: dict[int, jax.Array]) -> jax.Array:
        return _in_two_passes(*jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(value, ({i: leaves[i] for i in moving},), (moving,))


def log_likelihood(w: Any, a: Any, c: Any, data: IGTData) -> jax.Array:
    """Each participant's log likelihood, for `w`, `a` and `c` in (0, 1) shaped (participant,).

    After trial t the chosen deck's valence moves by a((1 - w) gain + w loss - valence), and the next
    choice follows softmax((t / 10)^(4c - 2) valences).
    """
    count, length = np.shape(data.choice)
    # Participants left over after the last full vector would each cost as much as a vector.
    spare = -count % LANES if count > 2 else 0
    w, a, c = (jnp.pad(jnp.broadcast_to(jnp.asarray(x, float), (count,)), (0, spare)) for x in (w, a, c))
    choice = jnp.where(np.arange(length) < jnp.asarray(data.n_trials)[:, None], data.choice, -1)
    choice, gain, loss = (jnp.pad(x, ((0, spare), (0, 0))).T for x in (choice, data.gain, data.loss))
    log_time = jnp.asarray(np.log(np.arange(1, length) / 10), float)
    return _in_one_pass(w, a, c, (choice[:-1], gain[:-1], loss[:-1]), choice[1:], log_time)[:count] - math.log(4)
