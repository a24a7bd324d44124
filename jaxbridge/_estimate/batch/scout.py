"""What a trace cannot find out, learnt from the first member of a batch and applied to all."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxbridge._checks.flags import FAULTS, Flag
from jaxbridge._compute.chunks import Work
from jaxbridge._compute.keys import own_key
from jaxbridge._errors import InputError
from jaxbridge._estimate.batch.options import Settings, passed_to
from jaxbridge._estimate.bridge import estimate_target, task_of
from jaxbridge._estimate.options import as_options
from jaxbridge._estimate.parts import over_parts
from jaxbridge._methods.grouped.split import find_split, split_like, with_split
from jaxbridge._methods.interface import DEFAULT_AIM, NEAR_ENOUGH
from jaxbridge._modes.members import under_symmetries
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions
from jaxbridge._types import Key

# Members to try: the first few, and then some from all over, since bad ones often lie together.
_LEADING, _SPREAD = 3, 16
_OF_THE_MODEL = int(Flag.IMPROPER_PRIOR | Flag.UNNORMALISED_PRIOR)  # what holds for one member holds for all
_EFFORT = ("n_proposals", "particles", "steps")
_STRAGGLER, _NEVER_ENOUGH = 2.0, 0.05  # times the first member's error; and an error that always earns a second pass
_CURABLE = int(Flag.POOR_OVERLAP | Flag.HEAVY_TAILS | Flag.ROUNDING | Flag.BAD_SPLIT | Flag.UNRESOLVED_MODES)


@dataclasses.dataclass(frozen=True)
class Scouted:
    """Attributes:
    first: The first sound member, built outside any trace; None if the whole batch is under one.
    settings: The user's options, with the method and effort that served for it.
    aim: The error above which a member gets a second pass; None if the user has fixed the effort.
    """

    first: Posterior | None
    settings: Settings
    aim: float | None = None

    def applied_to(self, member: Posterior) -> Posterior:
        """A traced member, with the first one's groups and symmetries. Its estimate verifies both."""
        if (first := self.first) is None or member._target.sites != first._target.sites:
            return member
        target, modes, status = member._target, member._modes, member._status | int(first._status) & _OF_THE_MODEL
        if first._target.split and not target.split:
            target = with_split(target, split_like(target, first._target))
        if first._modes and not modes:
            if first._modes.symmetries:
                modes = under_symmetries(target, member._rounding, first._modes.symmetries, first._modes.notes[:1])
            # If one member has unrelated modes, so may any other, and only the second pass can search.
            status |= int(Flag.UNRESOLVED_MODES) * (len(first._modes.parts) > 1)
        facts = dataclasses.replace(member._facts, normalisation=first._facts.normalisation)
        return member._replaced(_target=target, _modes=modes, _status=status, _facts=facts)

    def stragglers(self, evidence: Evidence) -> np.ndarray:
        """The members that an estimate of their own is likely to mend."""
        if self.aim is None:
            return np.zeros(0, int)
        status = np.asarray(evidence.status)
        wanted = (status & _CURABLE != 0) | (np.asarray(evidence.mcse) > self.aim)
        hopeless = (status & FAULTS & ~_CURABLE != 0) & (status & int(Flag.UNRESOLVED_MODES) == 0)
        return np.flatnonzero(wanted & ~hopeless)


def _measured(key: Key, first: Posterior, options: Settings, work: Work) -> Scouted:
    if first._target.split is None:
        first = first._replaced(_target=with_split(first._target, find_split(first._target)))
    task = dataclasses.replace(task_of(first, work, passed_to(as_options, options)), for_batch=True)
    method = str(options.get("method", "auto"))
    evidence, run = over_parts(
        own_key(key), first, task, lambda key, part, of: estimate_target(key, method, part, of(first), SolverOptions())
    )
    if int(evidence.status) & Flag.INVALID_DRAWS:
        raise InputError("The member's draws are invalid.")
    effort = {name: count for name in _EFFORT if (count := int(getattr(evidence.diagnostics, name)))}
    given = {name: value for name, value in options.items() if value is not None}
    if not int(evidence.diagnostics.particles):  # groups that no member uses need no verifying
        first = first._replaced(_target=with_split(first._target, None))
    fixed = method != "auto" or given.keys() & _EFFORT
    usual = float(np.clip(_STRAGGLER * np.nan_to_num(evidence.mcse), NEAR_ENOUGH * DEFAULT_AIM, _NEVER_ENOUGH))
    aim = task.options.target_mcse or (None if fixed else usual)
    return Scouted(first, effort | given | {"method": run.method}, None if "repetitions" in given else aim)


def scout(key: Key, build: Callable[[int], Posterior], count: int, options: Settings, work: Work) -> Scouted:
    """A bad member spoils no other, so one that is refused gives way to another."""
    refusals = []
    for member in dict.fromkeys([*range(min(_LEADING, count)), *np.linspace(0, count - 1, _SPREAD, dtype=int)]):
        try:
            first = build(int(member))
            return _measured(key, first, options, work) if options.get("proposal") is None else Scouted(first, options)
        except InputError as refusal:
            refusals.append(refusal)
    # With no sound member, nothing would look for groups, modes or an improper prior.
    raise InputError(
        f"Every member that was tried ({len(refusals)} of {count:,}) was refused. The first: {refusals[0]}"
    ) from refusals[0]
