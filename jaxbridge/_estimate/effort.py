"""Adding proposal draws, in blocks of one shape, until a target error is met."""

import dataclasses
import math

import jax

from jaxbridge._checks.estimate import target_missed
from jaxbridge._checks.flags import FAULTS, Flag
from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._compute.trees import is_traced
from jaxbridge._limits import MAX_DRAWS
from jaxbridge._methods.interface import Run, Task
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions, conclude
from jaxbridge._types import Count, Key, Scalar

# Aiming below the target makes the stop depend on the plan, not on a lucky dip in the estimated error.
_MARGIN = 1.2
_MOST_GROWTH = 4
_CURABLE = Flag.POOR_OVERLAP | Flag.HEAVY_TAILS | Flag.FEW_DRAWS
_DRAWS_LIMIT = 0.9  # a posterior share of the variance above which proposal draws buy next to nothing


@summary
def _draws_needed(mcse: Scalar, share: Scalar, target_mcse: float, count: int) -> Count:
    xp = namespace(mcse)
    variance = xp.expm1(mcse**2)
    room = xp.maximum(target_mcse**2 - (1 - share) * variance, target_mcse**2 / 2)
    needed = xp.clip(count * (share * variance / room - 1), 0.1 * count, 2**30)
    step = 10 ** xp.maximum(xp.floor(xp.log10(needed)) - 1, 0)
    return xp.where((share > 0.5) & (mcse > target_mcse), xp.ceil(needed / step) * step, -1).astype(xp.int32)


def reach_target(key: Key, run: Run, task: Task, options: SolverOptions, target_mcse: float) -> Evidence:
    """Under a trace nothing can be added, and the status only says whether the target was met."""
    target, found, block = task.target, run.found, 0
    evidence = conclude(found, target.size, options)[0]
    while not is_traced(evidence) and evidence.mcse > target_mcse and not int(evidence.status) & FAULTS & ~_CURABLE:
        points = found.ratios.posterior.size + found.ratios.proposal.size
        most = min(task.options.max_evaluations // int(run.plan.evaluations_per_point), MAX_DRAWS)
        growth = min(_MARGIN * (float(evidence.mcse) / target_mcse) ** 2, _MOST_GROWTH)
        blocks = min(math.ceil(points * (growth - 1) / run.plan.block_size), (most - points) // run.plan.block_size)
        if blocks < 1 or (block and evidence.diagnostics.posterior_share > _DRAWS_LIMIT):
            break
        for _ in range(blocks):
            task.announce(f"error {float(evidence.mcse):.3g}; adding proposal draws")
            added = jax.device_get(run.plan.more(jax.random.fold_in(key, block), target, task.work))
            found, block = found._replace(ratios=found.ratios.extended(added)), block + 1
        evidence = conclude(found, target.size, options)[0]
    needed = _draws_needed(evidence.mcse, evidence.diagnostics.posterior_share, target_mcse, task.n_draws)
    return dataclasses.replace(
        evidence,
        status=evidence.status | target_missed(evidence.mcse, target_mcse),
        diagnostics=dataclasses.replace(evidence.diagnostics, draws_needed=needed),
    )
