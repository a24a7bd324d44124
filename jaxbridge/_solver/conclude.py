"""From two vectors of log ratios to a result with its error and status."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbridge._checks import estimate as tests
from jaxbridge._checks.draws import few_draws, mismatch
from jaxbridge._checks.examine import Checks
from jaxbridge._checks.model import nan_density
from jaxbridge._checks.rounding import rounding_error, rounding_matters
from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._results.diagnostics import EFFORT_POINTS, RATIO_SAMPLE, Diagnostics
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.balance import is_unbalanced
from jaxbridge._solver.fixed_point import Solution, log_mean, solve
from jaxbridge._solver.ratios import Findings, Ratios
from jaxbridge._statistics.pareto import pareto_k, weight_ess
from jaxbridge._types import Array, Count, Scalar


class SolverOptions(NamedTuple):
    newton: bool = True
    use_ess: bool = True
    max_iterations: int = 1000


def _sample(ratios: Float[Array, "row draw"], log_ml: Scalar) -> Float[Array, " sample"]:
    xp = namespace(ratios)
    if ratios.size < RATIO_SAMPLE:
        return xp.pad(ratios.ravel() - log_ml, (0, RATIO_SAMPLE - ratios.size), constant_values=xp.nan)
    return ratios.ravel()[np.linspace(0, ratios.size - 1, RATIO_SAMPLE).astype(int)] - log_ml


def _effort(solution: Solution, mcse: Scalar) -> Float[Array, "share 3"]:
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


def one_sided(log_terms: Float[Array, "fold draw"], ratios: Ratios) -> Solution:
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


def report(solution: Solution, ratios: Ratios, checks: Checks, size: int, **details: Scalar | Count | int) -> Evidence:
    """`size` is the number of parameters, and `details` are further fields of `Diagnostics`."""
    xp = namespace(solution)
    variance = solution.proposal_variance + solution.posterior_variance
    log_ml, noise = solution.log_z, xp.sqrt(xp.log1p(variance))
    rounding = rounding_error(log_ml, checks.magnitude, size)
    mcse, n_nan = xp.hypot(noise, rounding), xp.maximum(ratios.n_nan, checks.n_nan)
    n_draws = details.pop("n_draws", ratios.posterior.size)
    status = (
        checks.status
        | ratios.status
        | tests.not_converged(solution.converged, log_ml)
        | tests.poor_overlap(noise, log_ml)
        | few_draws(solution.ess) * (n_draws > 0)
        | nan_density(n_nan)
        | rounding_matters(rounding, noise)
    )
    diagnostics = Diagnostics(
        n_draws=xp.asarray(n_draws, xp.int32),
        n_proposals=xp.int32(ratios.proposal.size),
        ess=solution.ess,
        rhat=checks.rhat,
        worst_ess=checks.worst_ess,
        n_nan=n_nan,
        posterior_share=solution.posterior_variance / variance,
        suspect=xp.asarray(checks.suspect),
        posterior_ratios=_sample(ratios.posterior, log_ml),
        proposal_ratios=_sample(ratios.proposal, log_ml),
        effort=_effort(solution, mcse),
        **details,  # type: ignore[arg-type]
    )
    return Evidence(log_ml, mcse, xp.asarray(status), solution.overlap, xp.asarray(solution.iterations), diagnostics)


def solution_of(found: Findings, options: SolverOptions) -> Solution:
    xp = namespace(found)
    solution = solve(found.ratios.posterior, found.ratios.proposal, least_time=found.least_time, **options._asdict())
    if found.proposal_only is None:
        return solution
    alone = one_sided(found.ratios.proposal, found.ratios)
    return jax.tree.map(lambda a, b: xp.where(found.proposal_only, a, b), alone, solution)


@summary
def conclude(found: Findings, size: int, options: SolverOptions) -> tuple[Evidence, Scalar]:
    """The result, and the weight s1 that the posterior side had in it."""
    solution, (ratios, checks, alone, *_) = solution_of(found, options), found
    details = dict(found.details or {})
    error = namespace(found).sqrt(solution.proposal_variance + solution.posterior_variance)
    error = error + rounding_error(solution.log_z, checks.magnitude, size)
    checks = checks.adding(mismatch(is_unbalanced(ratios, solution, error)))
    if alone is not None:
        k = pareto_k(ratios.proposal)
        wild = alone & tests.are_wild(ratios.proposal, k, tests.MAX_PARETO_K)
        checks = checks.adding(tests.heavy_tails(wild) | tests.proposal_side_only(alone))
        details |= {"n_draws": namespace(found).where(alone, 0, ratios.posterior.size), "pareto_k": k}
    return report(solution, ratios, checks, size, **details), solution.weight
