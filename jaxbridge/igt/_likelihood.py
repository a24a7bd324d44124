"""The Expectancy Valence likelihood."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.igt._data import IGTData


def _log_choice(valences: Any, sensitivity: jax.Array, chosen: jax.Array) -> jax.Array:
    """log softmax at the chosen deck. Sorting out the best deck saves one exponential of four."""
    a, b, c, d = valences
    first, second = jnp.maximum(a, b), jnp.maximum(c, d)
    best = jnp.maximum(first, second)
    others = jnp.minimum(a, b), jnp.minimum(c, d), jnp.minimum(first, second)
    own = jnp.where(chosen < 2, jnp.where(chosen == 0, a, b), jnp.where(chosen == 2, c, d))
    return sensitivity * (own - best) - jnp.log(1 + sum(jnp.exp(sensitivity * (v - best)) for v in others))


def log_likelihood(w: Any, a: Any, c: Any, data: IGTData) -> jax.Array:
    """Each participant's log likelihood, for `w`, `a` and `c` in (0, 1) shaped (participant,).

    After trial t the chosen deck's valence moves by a((1 - w) gain + w loss - valence), and the next
    choice follows softmax((t / 10)^(4c - 2) valences).
    """
    choice, gain, loss = (jnp.asarray(x).T for x in (data.choice, data.gain, data.loss))
    trial = np.arange(1, len(choice))

    def learn(valences: Any, outcome: Any) -> Any:
        deck, gain, loss = outcome
        utility = gain + w * (loss - gain)
        valences = jnp.where(deck == jnp.arange(4)[:, None], valences + a * (utility - valences), valences)
        return valences, valences

    valences = jax.lax.scan(learn, jnp.zeros((4, choice.shape[1])), (choice[:-1], gain[:-1], loss[:-1]))[1]
    sensitivity = jnp.exp((4 * c - 2) * jnp.log(trial / 10)[:, None])
    terms = _log_choice(jnp.moveaxis(valences, 1, 0), sensitivity, choice[1:])
    return jnp.where(trial[:, None] < data.n_trials, terms, 0).sum(0) - math.log(4)
