"""The general bridge, and its one-sided special cases."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbridge._checks.draws import Checks
from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._compute.chunks import Work
from jaxbridge._compute.control import compiled
from jaxbridge._density.target import Target
from jaxbridge._methods.interface import Ratios
from jaxbridge._methods.joint.plan import JointPlan, as_ratios, evaluate
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import one_sided, report
from jaxbridge._solver.fixed_point import Solution, log_mean
from jaxbridge._statistics.chains import effective_ratios
from jaxbridge._statistics.pareto import FINITE_VARIANCE_K, has_heavy_tail, pareto_k

LogBridge = Callable[[jax.Array, jax.Array], jax.Array]


def _tails(checks: Checks, *sides: Any) -> tuple[Checks, Any]:
    xp = namespace(sides)
    ks = [pareto_k(side) for side in sides]
    heavy = xp.stack([has_heavy_tail(side, k, FINITE_VARIANCE_K) for side, k in zip(sides, ks, strict=True)])
    few = xp.array(min(side.size for side in sides) < 25)  # too few to have a tail to check
    status = checks.status | flag_if(heavy.any(), Flag.HEAVY_TAILS) | flag_if(few, Flag.FEW_DRAWS)
    return checks._replace(status=status), xp.stack(ks).max()


@summary
def importance(ratios: Ratios, checks: Checks, size: int) -> Evidence:
    checks, k = _tails(checks, ratios.proposal)
    return report(one_sided(ratios.proposal, ratios), ratios, checks, size, n_draws=0, pareto_k=k)


def _ratio_of_means(top: Any | None, bottom: Any) -> Solution:
    xp = namespace(bottom)
    log_bottom, f2 = log_mean(bottom)
    log_top, f1 = (0.0, xp.zeros((1, 0))) if top is None else log_mean(top)
    a = xp.zeros(()) if top is None else f1.var(ddof=1) / f1.size
    nan, done = xp.full((), xp.nan), xp.array(True)
    ess = effective_ratios(f2)
    return Solution(log_top - log_bottom, a, f2.var() / ess, nan, xp.int32(0), done, ess, nan, -f2, f1)


@summary
def harmonic(ratios: Ratios, checks: Checks, size: int) -> Evidence:
    xp = namespace(ratios)
    checks, k = _tails(checks, -ratios.posterior)
    # Mass that the density puts where q is zero is never seen at the draws, and inflates the estimate.
    spills = flag_if((ratios.proposal == -xp.inf).mean() > 0.001, Flag.HEAVY_TAILS)
    ratios = ratios._replace(proposal=ratios.proposal[:, :0], status=ratios.status | spills)
    return report(_ratio_of_means(None, -ratios.posterior), ratios, checks, size, pareto_k=k)


@compiled("work")
def both_densities(plan: JointPlan, target: Target, work: Work) -> Any:
    return evaluate(plan, target, target.inputs, work)


def general(first: Any, second: Any, log_bridge: LogBridge, checks: Checks, size: int) -> Evidence:
    """Z = mean of q h at proposal draws, over mean of g h at posterior draws."""
    (q1, g1, _), (q2, g2, _) = first, second
    log_h = jax.vmap(jax.vmap(log_bridge))
    ratios = as_ratios(first, second)
    top = jnp.where(q2 == -jnp.inf, -jnp.inf, q2 + log_h(q2, g2))
    return _general(top, g1 + log_h(q1, g1), ratios, checks, size)


@summary
def _general(top: jax.Array, bottom: jax.Array, ratios: Ratios, checks: Checks, size: int) -> Evidence:
    checks, k = _tails(checks, top, bottom)
    return report(_ratio_of_means(top, bottom), ratios, checks, size, pareto_k=k)
