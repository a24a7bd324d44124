"""Adding proposal draws, in blocks of one shape, until a target error is met."""

import dataclasses
import math

import jax
from jaxtyping import Int

from jaxbridge._checks.estimate import target_missed
from jaxbridge._checks.flags import FAULTS, Flag
from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._compute.trees import is_traced
from jaxbridge._limits import MAX_DRAWS
from jaxbridge._methods.interface import NEAR_ENOUGH, Run, Task
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._types import Array, Key, Scalar

# Aiming below the target makes the stop depend on the plan, not on a lucky dip in the estimated error.
_MARGIN = 1.2
_MOST_GROWTH = 4
_CURABLE = Flag.POOR_OVERLAP | Flag.HEAVY_TAILS | Flag.FEW_DRAWS
_DRAWS_LIMIT = 0.9  # a posterior share of the variance above which proposal draws buy next to nothing
_WORTHWHILE = 0.6  # the same for the default aim, where doubling the time must cut the variance by a fifth


@summary
def _draws_needed(mcse: Scalar, share: Scalar, target_mcse: float, count: int) -> Int[Array, ""]:
    xp = namespace(mcse)
    variance = xp.expm1(mcse**2)
    room = xp.maximum(target_mcse**2 - (1 - share) * variance, target_mcse**2 / 2)
    needed = xp.clip(count * (share * variance / room - 1), 0.1 * count, 2**30)
    step = 10 ** xp.maximum(xp.floor(xp.log10(needed)) - 1, 0)
    return xp.where((share > 0.5) & (mcse > target_mcse), xp.ceil(needed / step) * step, -1).astype(xp.int32)


def _reach(
    key: Key, evidence: Evidence, run: Run, task: Task, solver: SolverOptions, most: int, limit: float
) -> Evidence:
    """Add proposal draws, up to `most` points in all, until the aim is met or the posterior share passes `limit`."""
    target, found, block = task.target, run.found, 0
    while not is_traced(evidence) and evidence.mcse > task.aim and not int(evidence.status) & FAULTS & ~_CURABLE:
        points = found.ratios.posterior.size + found.ratios.proposal.size
        growth = min(_MARGIN * (float(evidence.mcse) / task.aim) ** 2, _MOST_GROWTH)
        blocks = min(math.ceil(points * (growth - 1) / run.plan.block_size), (most - points) // run.plan.block_size)
        if blocks < 1 or (block and evidence.diagnostics.posterior_share > limit):
            break
        for _ in range(blocks):
            task.announce(f"error {float(evidence.mcse):.3g}; adding proposal draws")
            added = jax.device_get(run.plan.more(jax.random.fold_in(key, block), target, task.work))
            found, block = found._replace(ratios=found.ratios.extended(added)), block + 1
        evidence = conclude(found, target.size, solver)[0]
    return evidence


def with_more_effort(key: Key, evidence: Evidence, run: Run, task: Task, solver: SolverOptions) -> Evidence:
    """Under a trace nothing can be added, and the status only says whether a target was met."""
    target_mcse, options = task.options.target_mcse, task.options
    if not is_traced(evidence):
        most = min(options.max_evaluations // int(run.plan.evaluations_per_point), MAX_DRAWS)
        points = run.found.ratios.posterior.size + run.found.ratios.proposal.size
        worthwhile = evidence.mcse > NEAR_ENOUGH * task.aim and evidence.diagnostics.posterior_share < _WORTHWHILE
        if target_mcse:
            evidence = _reach(key, evidence, run, task, solver, most, _DRAWS_LIMIT)
        elif worthwhile and not (options.n_proposals or options.particles):
            evidence = _reach(key, evidence, run, task, solver, min(most, points * (1 + run.spare_runs)), _WORTHWHILE)
    if not target_mcse:
        return evidence
    needed = _draws_needed(evidence.mcse, evidence.diagnostics.posterior_share, target_mcse, task.n_draws)
    return dataclasses.replace(
        evidence,
        status=evidence.status | target_missed(evidence.mcse, target_mcse),
        diagnostics=dataclasses.replace(evidence.diagnostics, draws_needed=needed),
    )
