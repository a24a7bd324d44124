"""An estimate for each part of a posterior with several modes, and their sum."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxbridge._checks.flags import FAULTS, Flag
from jaxbridge._checks.modes import SLIGHT_SHARE, other_modes, unresolved_modes
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.build import hold
from jaxbridge._methods.interface import Task
from jaxbridge._modes.parts import Modes, Part, Weight
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence
from jaxbridge._types import Array, Key, Status

T = TypeVar("T")
InputsOf: TypeAlias = Callable[[Posterior], PyTree[Array]]  # a part's inputs, under that posterior's arguments

# These speak of the model or of new arguments, whoever made the draws. The other faults advise on sampling.
_NOT_OF_DRAWS = int(Flag.NAN_DENSITY | Flag.BAD_SPLIT | Flag.ROUNDING | Flag.WEAK_REWEIGHTING)
_SURELY_WEIGHED = 100  # parameters; with more, the search cannot tell a mode with no mass from one that matters
_ANY_ERROR = 1e15  # as a target, it takes the cheapest method with the least effort
_SECOND_LOOK = 200_000  # evaluations, for a mode that seems slight but is not surely so


def _estimate_doubtful(
    estimate: Callable[[int, Task], tuple[Evidence, T]], task: Task, others: Sequence[Evidence]
) -> tuple[Evidence, T]:
    """A glance decides how much work a mode deserves. `estimate` takes the number of the attempt."""

    def changed(target_mcse: float | None, most: int) -> Task:
        options = dataclasses.replace(task.options, target_mcse=target_mcse, max_evaluations=most)
        return dataclasses.replace(task, options=options)

    most = task.options.max_evaluations
    glance, extra = estimate(0, changed(_ANY_ERROR, most))
    if is_traced(glance, others):
        return estimate(1, task)
    slight = np.max([other.log_ml for other in others], 0) + np.log(SLIGHT_SHARE / 10)
    # However poor the overlap, the mean log ratio at posterior draws lies above log Z.
    margin = np.fmax(np.nanmean(glance.diagnostics.posterior_ratios, -1), 4 * glance.mcse)
    if np.all(glance.log_ml + margin < slight):
        return glance, extra
    if np.all(glance.log_ml < slight):
        second, extra = estimate(1, changed(task.options.target_mcse, min(most, _SECOND_LOOK)))
        if np.all(second.log_ml < slight):
            return second, extra
    return estimate(2, task)


def over_parts(
    key: Key,
    posterior: Posterior,
    task: Task,
    estimate: Callable[[Key, Task, InputsOf], tuple[Evidence, T]],
    *,
    reweighting: bool = False,
    fresh_under: Posterior | None = None,
) -> tuple[Evidence, T]:
    """Call `estimate` for the whole posterior if it has one mode, and else for each part.

    What `estimate` returns besides the evidence is passed on from one part, along with its diagnostics.
    `fresh_under` has the arguments under which the fresh parts were sampled, if they are not the posterior's.
    """
    if (modes := posterior._modes) is None:
        return estimate(key, task, lambda other: other._target.inputs)

    def inputs_with(weight: Weight) -> InputsOf:
        return lambda other: (other._target.inputs, weight)

    targets = modes.targets(
        task.target, shuffle=reweighting or not modes.verified or is_traced(posterior._target.inputs)
    )
    results: list[tuple[Evidence, T]] = []
    for number, (part, target) in enumerate(zip(modes.parts, targets, strict=True)):
        if part.fresh and fresh_under is not None:
            target = target.with_inputs(inputs_with(part.weight)(fresh_under))
        own = dataclasses.replace(task, target=jax.tree.map(hold, target), kept={})
        if part.fresh:  # neither the user's sampler nor the user's proposal knew of this mode
            own = dataclasses.replace(own, proposal=None, n_divergent=0)

        def attempt(turn: int, task: Task, number: int = number, part: Part = part) -> tuple[Evidence, T]:
            return estimate(jax.random.fold_in(key, number + turn * len(targets)), task, inputs_with(part.weight))

        if part.fresh and results and own.on_host and target.size > _SURELY_WEIGHED and not reweighting:
            results.append(_estimate_doubtful(attempt, own, [evidence for evidence, _ in results]))
        else:
            results.append(attempt(0, own))
    total, speaker = _summed([evidence for evidence, _ in results], modes)
    return total, results[speaker][1]


def _status(evidence: Evidence, share: Array, fresh: bool) -> Status:
    status = evidence.status * ~(share < SLIGHT_SHARE)
    if not fresh:
        return status
    of_draws = FAULTS & ~_NOT_OF_DRAWS
    return status & ~(of_draws | int(Flag.PROPOSAL_SIDE_ONLY)) | unresolved_modes(status & of_draws != 0)


def _summed(parts: Sequence[Evidence], modes: Modes) -> tuple[Evidence, int]:
    """The total, and the part whose diagnostics it shows: one at fault, or else the heaviest."""
    traced = is_traced(parts, modes)
    xp = jnp if traced else np
    each, errors = (xp.stack([getattr(part, name) for part in parts], -1) for name in ("log_ml", "mcse"))
    top = hold(each.max(-1, keepdims=True))
    masses = xp.exp(each - top)
    log_ml, shares = top[..., 0] + xp.log(masses.sum(-1)), hold(masses / masses.sum(-1, keepdims=True))

    statuses = [_status(part, shares[..., number], modes.parts[number].fresh) for number, part in enumerate(parts)]
    status = modes.status | other_modes(shares, modes.visits)
    for own in statuses:
        status = status | own
    rank = [(np.any(own & FAULTS), shares[..., number].sum()) for number, own in enumerate(statuses) if not traced]
    speaker = rank.index(max(rank)) if rank else 0

    details = dataclasses.replace(
        parts[speaker].diagnostics,
        n_draws=xp.asarray(sum(part.diagnostics.n_draws for part in parts)),
        n_proposals=xp.asarray(sum(part.diagnostics.n_proposals for part in parts)),
    )
    if modes.sites:
        details = dataclasses.replace(
            details,
            mode_shares=shares,
            mode_visits=xp.broadcast_to(modes.visits, shares.shape),
            mode_points=xp.broadcast_to(modes.points, shares.shape[:-1] + modes.points.shape),
        )
    total = dataclasses.replace(
        parts[speaker],
        log_ml=(log_ml + modes.log_copies).astype(each.dtype),
        mcse=xp.sqrt(((shares * errors) ** 2).sum(-1) + modes.asymmetry**2),
        status=xp.asarray(status),
        diagnostics=details,
    )
    return total, speaker
