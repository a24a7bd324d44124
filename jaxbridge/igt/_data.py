"""Trials of the Iowa gambling task, as the models take them."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class IGTData:
    """Choices and payoffs, each shaped (participant, trial) and padded with zeros past `n_trials`.

    Attributes:
        choice: The chosen deck, 0 to 3.
        gain: The gain, divided by 100.
        loss: The loss, divided by 100; zero or negative.
        n_trials: How many trials each participant completed.
        subjects: The participants' names, as typed.
        notes: What the reader assumed.
    """

    choice: Any
    gain: Any
    loss: Any
    n_trials: Any
    subjects: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def n_subjects(self) -> int:
        return self.choice.shape[0]
