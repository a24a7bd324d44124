"""The bits of a result's status, and the form of a check that sets one."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Generic, ParamSpec

import numpy as np

from jaxbridge._types import Status, Truth

Measurements = ParamSpec("Measurements")


class Flag(enum.IntFlag):
    """Saved files hold these values, so a bit never changes its meaning."""

    # Faults: any of them makes a result unreliable.
    NOT_CONVERGED = 1 << 0
    POOR_OVERLAP = 1 << 1
    NAN_DENSITY = 1 << 2
    INVALID_DRAWS = 1 << 3
    FEW_DRAWS = 1 << 4
    CHAINS_DISAGREE = 1 << 5
    STUCK_DRAWS = 1 << 6
    WARMUP_LEFT_IN = 1 << 7
    MISMATCH = 1 << 8
    BAD_SPLIT = 1 << 9
    HEAVY_TAILS = 1 << 10
    ROUNDING = 1 << 11
    IMPROPER_PRIOR = 1 << 12
    UNNORMALISED_PRIOR = 1 << 13
    MANY_DIVERGENCES = 1 << 14
    WEAK_REWEIGHTING = 1 << 15
    CROSS_CHECK_FAILED = 1 << 16
    PROPOSAL_OVERFITTED = 1 << 17
    UNRESOLVED_MODES = 1 << 18
    DROPPED_CONSTANTS = 1 << 19
    UNSUITED_RECIPE = 1 << 20
    UNEXPLORED_FUNNEL = 1 << 21
    # Notes: worth knowing, and the number stands.
    MISSED_MODES = 1 << 22
    PROPOSAL_SIDE_ONLY = 1 << 23
    DIVERGENCES = 1 << 24
    TARGET_MISSED = 1 << 25
    NAN_IN_TAILS = 1 << 26
    DRAWS_ON_BOUND = 1 << 27
    UNCHECKED_DRAWS = 1 << 28
    OTHER_MODES = 1 << 29
    UNSEARCHED_MODES = 1 << 30


FAULTS = (1 << 22) - 1
OF_THE_MODEL = int(Flag.IMPROPER_PRIOR | Flag.UNNORMALISED_PRIOR)  # whatever its draws and its data are


@dataclasses.dataclass(frozen=True)
class Check(Generic[Measurements]):
    """A test, the flag that it sets, and the words for a user. Calling it gives bits for a status."""

    flag: Flag
    words: str  # fields in braces are filled from the result
    fails: Callable[Measurements, Truth]

    def __call__(self, *args: Measurements.args, **kwargs: Measurements.kwargs) -> Status:
        return flag_if(self.fails(*args, **kwargs), self.flag)


def check(flag: Flag, words: str) -> Callable[[Callable[Measurements, Truth]], Check[Measurements]]:
    return lambda fails: Check(flag, words, fails)


def found_elsewhere(flag: Flag, words: str) -> Check[[Truth]]:
    """A check with no threshold of its own: it is told whether the fault was found."""
    return Check(flag, words, lambda found: found)


def flag_if(condition: Truth, flag: Flag) -> Status:
    return condition * np.int32(flag)


def flags_of(status: Status) -> list[Flag]:
    return [flag for flag in Flag if int(status) & flag]
