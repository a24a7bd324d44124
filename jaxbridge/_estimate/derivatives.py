"""log Z at other inputs, from the same draws: for derivatives, and for reweighting by a finite step.

Differentiating the fixed point would be wrong, since it misses that the posterior draws move with
the inputs. The pooled draws are instead weighted into a sample of the posterior, and
log Z(φ) = log Z(φ₀) + log Σ w l(φ) / l(φ₀) is right to every order.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.chunks import Work
from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.target import Target
from jaxbridge._methods.interface import Plan, Ratios, Run
from jaxbridge._results.evidence import Evidence
from jaxbridge._solver.conclude import MAX_MCSE, SolverOptions, conclude, rounding_error, solution_of
from jaxbridge._statistics.chains import autocorrelation_time, variance_of_mean
from jaxbridge._statistics.pareto import FINITE_VARIANCE_K, has_heavy_tail, pareto_k, weight_ess

_MIN_REWEIGHTED_ESS = 100


def _log_weights(new: Ratios, ratios: Ratios, log_z: jax.Array, weight: jax.Array) -> Any:
    """(s / N) l(φ) / (s1 l(φ₀) + s2 Z) for each side."""
    log_s1, log_s2 = jnp.log(weight), jnp.log1p(-weight)
    sides = []
    for after, before, log_share in zip(new[:2], ratios[:2], (log_s1, log_s2), strict=True):
        constant = log_share - jnp.log(before.size) - jnp.logaddexp(log_s1 + before - log_z, log_s2)
        sides.append(after - log_z + jnp.where(constant < jnp.inf, constant, -jnp.inf))
    return sides


@compiled("work")
def _log_change(inputs: Any, held: Any, work: Work) -> jax.Array:
    plan, target, ratios, log_z, weight = held
    new = plan.ratios_under(target, inputs, ratios, work)
    return jax.nn.logsumexp(jnp.append(*_log_weights(new, ratios, log_z, weight)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _zero(inputs: Any, held: Any, work: Work) -> jax.Array:
    return jnp.zeros_like(held[3])


def _zero_jvp(work: Work, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (inputs, held), structure = primals, jax.tree.structure(primals[0])
    leaves, directions = jax.tree.leaves(inputs), jax.tree.leaves(tangents[0])
    moving = [i for i, direction in enumerate(directions) if not isinstance(direction, SymbolicZero)]
    if not moving:
        return _zero(inputs, held, work), jnp.zeros_like(held[3])

    def change(*values: jax.Array) -> jax.Array:
        replaced = dict(zip(moving, values, strict=True))
        moved = jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _log_change(moved, held, dataclasses.replace(work, differentiating=True))

    value, tangent = jax.jvp(change, [leaves[i] for i in moving], [directions[i] for i in moving])
    return value - jax.lax.stop_gradient(value), tangent


_zero.defjvp(_zero_jvp, symbolic_zeros=True)


def with_derivatives(
    evidence: Evidence, inputs: Any, plan: Plan, target: Target, ratios: Ratios, weight: jax.Array, work: Work
) -> Evidence:
    """Make `log_ml` differentiable in `inputs`. Unless a derivative is taken, this only adds zero."""
    if not is_traced(inputs):
        return evidence
    held = (plan.for_derivatives(), target, ratios, evidence.log_ml, weight)
    return dataclasses.replace(evidence, log_ml=evidence.log_ml + _zero(inputs, held, work))


@compiled("work")
def reweighted(run: Run, target: Target, inputs: Any, work: Work) -> Evidence:
    """The result at other `inputs`, with an error that includes the original estimate's."""
    ratios, solution = run.ratios, solution_of(run, SolverOptions())
    evidence, _ = conclude(run, target.size, SolverOptions())
    new = run.plan.ratios_under(target, inputs, ratios, work)
    sides = _log_weights(new, ratios, solution.log_z, solution.weight)
    pooled = jnp.append(*sides)
    change = jax.nn.logsumexp(pooled)
    first, second = (jnp.exp(side - change) for side in sides)

    # The weights hold the original estimate, so a share of its error carries over.
    log_odds = jnp.log(solution.weight) - jnp.log1p(-solution.weight) - solution.log_z
    carried = sum(
        (w * jax.nn.sigmoid(old + log_odds)).sum() for w, old in zip((first, second), ratios[:2], strict=True)
    )
    at_draws = first * first.size + carried * solution.posterior_influence
    at_proposals = second * second.size + carried * solution.proposal_influence
    # What the solver adds for its folds is not in the influences.
    from_folds = carried**2 * jnp.maximum(
        solution.posterior_variance - variance_of_mean(solution.posterior_influence), 0
    )
    noise = jnp.sqrt(jnp.log1p(variance_of_mean(at_draws) + at_proposals.var() / second.size + from_folds))
    rounding = rounding_error(evidence.log_ml + change, run.checks, target.size)

    ess, k = 1 / (jnp.sum(first**2) * autocorrelation_time(first) + jnp.sum(second**2)), pareto_k(pooled)
    heavy = has_heavy_tail(pooled, k, FINITE_VARIANCE_K) & (weight_ess(pooled) < 0.25 * pooled.size)
    weak = ~(ess >= _MIN_REWEIGHTED_ESS) | heavy | (noise > MAX_MCSE)
    effort = jnp.full_like(evidence.diagnostics.effort, jnp.nan)
    n_nan = jnp.maximum(evidence.diagnostics.n_nan, new.n_nan)
    return dataclasses.replace(
        evidence,
        log_ml=evidence.log_ml + change,
        mcse=jnp.hypot(noise, rounding),
        status=evidence.status | flag_if(weak, Flag.WEAK_REWEIGHTING) | flag_if(n_nan > 0, Flag.NAN_DENSITY),
        diagnostics=dataclasses.replace(evidence.diagnostics, ess=ess, pareto_k=k, effort=effort, n_nan=n_nan),
    )
