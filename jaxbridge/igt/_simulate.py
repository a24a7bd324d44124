"""Simulated participants on the standard task."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy.special import ndtr

from jaxbridge import InputError
from jaxbridge.igt._data import IGTData

_GAINS = np.array([1.0, 1.0, 0.5, 0.5])
# The losses in every ten cards of decks A to D, divided by 100.
_LOSSES = -np.array([[1.5, 2, 2.5, 3, 3.5] + [0] * 5, [12.5] + [0] * 9, [0.5] * 5 + [0] * 5, [2.5] + [0] * 9])
_MOST_TRIALS = 10**7


def simulate(
    key: jax.Array,
    n_subjects: int = 30,
    n_trials: int = 100,
    *,
    mu: Sequence[float] = (-0.4, -1.0, 0.3),
    sigma: Sequence[float] = (0.4, 0.5, 0.4),
) -> IGTData:
    """Participants whose probit w, a and c are Normal(`mu`, `sigma`), each with freshly shuffled decks."""
    if min(n_subjects, n_trials) < 1 or n_subjects * n_trials > _MOST_TRIALS:
        raise InputError(f"Ask for at least one participant and one trial, and at most {_MOST_TRIALS:,} trials in all.")
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    w, a, c = ndtr(random.normal(mu, sigma, (n_subjects, 3))).T
    tens = np.broadcast_to(_LOSSES[:, None], (n_subjects, 4, -(-n_trials // 10), 10))
    decks = random.permuted(tens, axis=-1).reshape(n_subjects, 4, -1)

    who, valences, taken = np.arange(n_subjects), np.zeros((n_subjects, 4)), np.zeros((n_subjects, 4), int)
    choice, loss = np.zeros((n_subjects, n_trials), np.int32), np.zeros((n_subjects, n_trials))
    for trial in range(n_trials):
        sensitivity = (max(trial, 1) / 10) ** (4 * c - 2)
        deck = np.argmax(sensitivity[:, None] * valences + random.gumbel(size=valences.shape), axis=1)
        choice[:, trial], loss[:, trial] = deck, decks[who, deck, taken[who, deck]]
        taken[who, deck] += 1
        valences[who, deck] += a * ((1 - w) * _GAINS[deck] + w * loss[:, trial] - valences[who, deck])
    names = tuple(str(number + 1) for number in who)
    return IGTData(choice, _GAINS[choice], loss, np.full(n_subjects, n_trials, np.int32), names)
