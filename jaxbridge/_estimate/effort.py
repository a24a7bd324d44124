"""Adding proposal draws, in blocks of one shape, until a target error is met."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbridge._checks.flags import FAULTS, Flag, flag_if
from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._compute.chunks import Work
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.target import Target
from jaxbridge._limits import MAX_DRAWS
from jaxbridge._methods.interface import Run
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import SolverOptions, conclude

# Aiming below the target makes the stop depend on the plan, not on a lucky dip in the estimated error.
_MARGIN = 1.2
_MOST_GROWTH = 4
_CURABLE = Flag.POOR_OVERLAP | Flag.HEAVY_TAILS | Flag.FEW_DRAWS
_DRAWS_LIMIT = 0.9  # a posterior share of the variance above which proposal draws buy next to nothing


@summary
def _draws_needed(mcse: Any, share: Any, target_mcse: float, count: int) -> Any:
    xp = namespace(mcse)
    variance = xp.expm1(mcse**2)
    room = xp.maximum(target_mcse**2 - (1 - share) * variance, target_mcse**2 / 2)
    needed = xp.clip(count * (share * variance / room - 1), 0.1 * count, 2**30)
    step = 10 ** xp.maximum(xp.floor(xp.log10(needed)) - 1, 0)
    return xp.where((share > 0.5) & (mcse > target_mcse), xp.ceil(needed / step) * step, -1).astype(xp.int32)


def reach_target(
    key: jax.Array,
    run: Run,
    target: Target,
    work: Work,
    options: SolverOptions,
    target_mcse: float,
    max_evaluations: int,
    announce: Callable[[str], None],
) -> Evidence:
    """Under a trace nothing can be added, and the status only says whether the target was met."""
    evidence, block = conclude(run, target.size, options)[0], 0
    while not is_traced(evidence) and evidence.mcse > target_mcse and not int(evidence.status) & FAULTS & ~_CURABLE:
        points = run.ratios.posterior.size + run.ratios.proposal.size
        most = min(max_evaluations // int(run.plan.evaluations_per_point), MAX_DRAWS)
        growth = min(_MARGIN * (float(evidence.mcse) / target_mcse) ** 2, _MOST_GROWTH)
        blocks = min(math.ceil(points * (growth - 1) / run.plan.block_size), (most - points) // run.plan.block_size)
        if blocks < 1 or (block and evidence.diagnostics.posterior_share > _DRAWS_LIMIT):
            break
        added = []
        for _ in range(blocks):
            announce(f"error {float(evidence.mcse):.3g}; adding proposal draws")
            added.append(jax.device_get(run.plan.more(jax.random.fold_in(key, block), target, work)))
            block += 1
        proposal, n_nan, status = zip(*added, strict=True)
        ratios = run.ratios.extended(np.concatenate(proposal, axis=1), sum(n_nan), np.bitwise_or.reduce(status))
        run = run._replace(ratios=ratios)
        evidence = conclude(run, target.size, options)[0]
    needed = _draws_needed(
        evidence.mcse, evidence.diagnostics.posterior_share, target_mcse, math.prod(target.draws.shape[:2])
    )
    return dataclasses.replace(
        evidence,
        status=evidence.status | flag_if(evidence.mcse > target_mcse, Flag.TARGET_MISSED),
        diagnostics=dataclasses.replace(evidence.diagnostics, draws_needed=needed),
    )
