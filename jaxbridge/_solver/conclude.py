"""From two vectors of log ratios to a result with its error and status."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbridge._checks.draws import Checks
from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.arrays import epsilon, namespace, summary
from jaxbridge._methods.interface import Ratios, Run
from jaxbridge._results.evidence import EFFORT_POINTS, RATIO_SAMPLE, Diagnostics, Evidence
from jaxbridge._solver.fixed_point import Solution, log_mean, solve
from jaxbridge._statistics.pareto import has_heavy_tail, pareto_k, weight_ess

MAX_MCSE = 0.2  # the error formula saturates; above this, the calibration study finds it too small
MIN_ESS = 25
MAX_PARETO_K = 0.7
_ROUNDING_LIMIT = 0.04


class SolverOptions(NamedTuple):
    newton: bool = True
    use_ess: bool = True
    max_iterations: int = 1000


def _sample(ratios: Any, log_ml: Any) -> Any:
    xp = namespace(ratios)
    if ratios.size < RATIO_SAMPLE:
        return xp.pad(ratios.ravel() - log_ml, (0, RATIO_SAMPLE - ratios.size), constant_values=xp.nan)
    return ratios.ravel()[np.linspace(0, ratios.size - 1, RATIO_SAMPLE).astype(int)] - log_ml


def _effort(solution: Solution, mcse: Any) -> Any:
    """The estimate, to first order, from growing shares of the draws."""
    xp = namespace(solution)
    shares = np.geomspace(1 / 64, 1, EFFORT_POINTS)
    used, shift = np.zeros(EFFORT_POINTS), xp.zeros(EFFORT_POINTS)
    for influence in (solution.posterior_influence, solution.proposal_influence):
        if influence.size:
            rows, length = influence.shape
            ends = np.ceil(shares * length).astype(int)
            column = influence.mean(0)
            shift += xp.stack([column[:end].mean() for end in ends])
            used += rows * ends
    return xp.stack([xp.asarray(used), shift, mcse * np.sqrt(used[-1] / used).astype(mcse.dtype)], axis=1)


def one_sided(log_terms: Any, ratios: Ratios) -> Solution:
    """Importance sampling as a bridge that gives the posterior side no weight."""
    xp = namespace(log_terms)
    log_z, influence = log_mean(log_terms)
    zero = xp.zeros_like(log_z)
    variance = influence.var(ddof=1) / influence.size
    idle = xp.zeros_like(ratios.posterior)
    ess = weight_ess(log_terms)
    return Solution(
        log_z, variance, zero, ess / log_terms.size, xp.int32(0), xp.array(True), ess, zero, idle, influence
    )


def no_checks() -> Checks:
    nan, zero = np.array(np.nan), np.int32(0)
    return Checks(zero, nan, nan, nan, np.int32(-1), zero, np.zeros(()))


def rounding_error(log_ml: Any, checks: Checks, size: int) -> Any:
    """Constants in log q round the same way at every draw, so no number of draws averages that away."""
    xp = namespace(log_ml)
    return epsilon() * (xp.maximum(checks.magnitude, xp.abs(log_ml)) + 4 * size + 4)


def report(solution: Solution, ratios: Ratios, checks: Checks, size: int, **details: Any) -> Evidence:
    """`size` is the number of parameters, and `details` are further fields of `Diagnostics`."""
    xp = namespace(solution)
    variance = solution.proposal_variance + solution.posterior_variance
    log_ml, noise = solution.log_z, xp.sqrt(xp.log1p(variance))
    rounding = rounding_error(log_ml, checks, size)
    mcse, n_nan = xp.hypot(noise, rounding), xp.maximum(ratios.n_nan, checks.n_nan)
    poor = ~(noise <= MAX_MCSE)
    n_draws = details.pop("n_draws", ratios.posterior.size)
    status = (
        checks.status
        | ratios.status
        | flag_if(~solution.converged & xp.isfinite(log_ml), Flag.NOT_CONVERGED)
        | flag_if(poor | ~xp.isfinite(log_ml), Flag.POOR_OVERLAP)
        | flag_if((solution.ess < MIN_ESS) & (n_draws > 0), Flag.FEW_DRAWS)
        | flag_if(n_nan > 0, Flag.NAN_DENSITY)
        | flag_if((rounding > _ROUNDING_LIMIT) & (rounding > noise / 2), Flag.ROUNDING)
    )
    diagnostics = Diagnostics(
        n_draws=xp.asarray(n_draws, xp.int32),
        n_proposals=xp.int32(ratios.proposal.size),
        ess=solution.ess,
        rhat=checks.rhat,
        worst_ess=checks.worst_ess,
        n_nan=n_nan,
        posterior_share=solution.posterior_variance / variance,
        suspect=checks.suspect,
        posterior_ratios=_sample(ratios.posterior, log_ml),
        proposal_ratios=_sample(ratios.proposal, log_ml),
        effort=_effort(solution, mcse),
        **details,
    )
    return Evidence(log_ml, mcse, status, solution.overlap, solution.iterations, diagnostics)


def solution_of(run: Run, options: SolverOptions) -> Solution:
    xp = namespace(run)
    solution = solve(run.ratios.posterior, run.ratios.proposal, **options._asdict())
    if run.missed_mass is None:
        return solution
    alone = one_sided(run.ratios.proposal, run.ratios)
    return jax.tree.map(lambda a, b: xp.where(run.proposal_only, a, b), alone, solution)


@summary
def _conclude(run: Run, size: int, options: SolverOptions) -> tuple[Evidence, Any]:
    xp = namespace(run)
    solution, ratios, checks = solution_of(run, options), run.ratios, run.checks
    if run.missed_mass is None:
        return report(solution, ratios, checks, size), solution.weight
    k = pareto_k(ratios.proposal)
    # A few wild weights among many even ones bend the fitted k, yet harm nothing.
    uneven = weight_ess(ratios.proposal) < 0.25 * ratios.proposal.size
    heavy = run.proposal_only & uneven & has_heavy_tail(ratios.proposal, k, MAX_PARETO_K)
    status = checks.status | flag_if(heavy, Flag.HEAVY_TAILS) | flag_if(run.proposal_only, Flag.PROPOSAL_SIDE_ONLY)
    evidence = report(
        solution,
        ratios,
        checks._replace(status=status),
        size,
        n_draws=xp.where(run.proposal_only, 0, ratios.posterior.size),
        pareto_k=k,
        particles=run.particles,
        missed_mass=run.missed_mass,
    )
    return evidence, solution.weight


def conclude(run: Run, size: int, options: SolverOptions) -> tuple[Evidence, jax.Array]:
    """The result, and the weight s1 that the posterior side had in it."""
    return _conclude(run._replace(plan=None), size, options)
