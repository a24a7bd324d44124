"""Methods with one proposal for all parameters: normal, Warp-III, a flow, or the user's own."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._checks.draws import Probe, check_draws, probe_draws
from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.arrays import epsilon, namespace, summary
from jaxbridge._compute.chunks import Work, map_points, thin
from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import pytree, static
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._methods.interface import LOG_ZERO, NEGLIGIBLE, Ratios, Run
from jaxbridge._methods.joint.custom import sample_and_log_prob
from jaxbridge._methods.joint.normal import THINNING, Normal, fit_normal

# Each fold is bridged with a proposal fitted to the two before it. No two folds fit each other's
# proposals, so their errors are uncorrelated. A flow costs too much to fit five times.
FOLDS, FLOW_FOLDS = 5, 2
_FIT_DRAWS, _FIT_DRAWS_PER_PARAMETER = 2**15, 50


@pytree
class JointPlan:
    key: jax.Array
    proposals: Any  # stacked, one for each fold
    given: Any  # the user's own proposal draws, or None
    folds: int = static()
    per_fold: int = static()
    skipped: int = static()  # draws at the start of each chain that only fit
    warp: bool = static()

    @property
    def evaluations_per_point(self) -> int:
        return 1 + self.warp

    @property
    def block_size(self) -> int:
        return self.folds * self.per_fold

    def for_derivatives(self) -> "JointPlan":
        return self

    def ratios(self, target: Target, work: Work) -> Ratios:
        return _ratios(self, target, work)

    def more(self, key: jax.Array, target: Target, work: Work) -> tuple[jax.Array, Any, Any]:
        return dataclasses.replace(self, key=key).ratios(target, work)[1:]

    def ratios_under(self, target: Target, inputs: Any, before: Ratios, work: Work) -> Ratios:
        return as_ratios(*evaluate(self, target, inputs, work))


def _log_q(target: Target, inputs: Any, x: jax.Array, work: Work) -> tuple[jax.Array, jax.Array]:
    if not work.differentiating:
        return zero_if_invalid(target.with_inputs(inputs).log_q(x))
    safe = target.draws[0, -1]
    usable = zero_if_invalid(target.log_q(x))[0] > target.log_q(safe) - NEGLIGIBLE - 5 * target.size
    value = target.with_inputs(inputs).log_q(jnp.where(usable, x, safe))
    return jnp.where(usable, value, LOG_ZERO), jnp.array(False)


def evaluate(plan: JointPlan, target: Target, inputs: Any, work: Work) -> tuple[Any, Any]:
    """(log q, log g, whether q was NaN) at the posterior draws, and the same at the proposal draws."""
    draws = target.draws[:, plan.skipped :]
    joined = draws.reshape(-1, target.size)
    block = math.ceil(len(joined) / plan.folds)
    point_bytes = plan.evaluations_per_point * target.program.point_bytes + 64 * target.size

    def fold(item: tuple[Any, jax.Array]) -> Any:
        proposal, number = item

        def log_q(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            if not plan.warp:
                return _log_q(target, inputs, x, work)
            pair = jnp.stack([x, 2 * proposal.mean - x])
            values, invalid = jax.vmap(lambda point: _log_q(target, inputs, point, work))(pair)
            return jnp.logaddexp(values[0], values[1]) - math.log(2), invalid.any()

        def at_draw(i: jax.Array) -> Any:
            x = joined[jnp.minimum(number * block + i, len(joined) - 1)]
            value, invalid = log_q(x)
            return value, proposal.log_prob(x), invalid

        def at_proposal(i: jax.Array) -> Any:
            if plan.given is None:
                x, log_g = sample_and_log_prob(proposal, jax.random.fold_in(plan.key, i * plan.folds + number))
            else:
                x, log_g = plan.given[i], proposal.log_prob(plan.given[i])
            value, invalid = log_q(x)
            return value, log_g, invalid

        return map_points(at_draw, block, point_bytes, work), map_points(at_proposal, plan.per_fold, point_bytes, work)

    first, second = jax.lax.map(fold, (plan.proposals, jnp.arange(plan.folds)))
    return jax.tree.map(lambda x: x.ravel()[: len(joined)].reshape(draws.shape[:2]), first), second


def as_ratios(first: Any, second: Any) -> Ratios:
    (q1, g1, nan1), (q2, g2, nan2) = first, second
    n_nan = (nan1.sum() + nan2.sum()).astype(jnp.int32)
    return Ratios(q1 - g1, q2 - g2, n_nan, flag_if((q1 == -jnp.inf).any(), Flag.INVALID_DRAWS))


@compiled("work")
def _ratios(plan: JointPlan, target: Target, work: Work) -> Ratios:
    return as_ratios(*evaluate(plan, target, target.inputs, work))


def _windows(shape: tuple[int, ...], most: int, folds: int) -> np.ndarray:
    """For each fold, which of the probe's draws fit its proposal."""
    chains, length = shape[:2]
    places = thin(np.empty((chains, length, 0)), most)[1]  # type: ignore[arg-type]
    if folds == 1:
        return np.flatnonzero(places % length < length // 2)[None]
    block = math.ceil(chains * length / folds)
    starts = np.searchsorted(places, block * np.arange(folds + 1))
    outside = len(places) - np.diff(starts).max()
    width = outside if folds == 2 else outside // 2
    return (starts[:-1, None] - width + np.arange(width)) % len(places)


@compiled("method", "covariance")
def _fit(key: jax.Array, probe: Probe, windows: jax.Array, time: jax.Array, method: str, covariance: str) -> Any:
    joined = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), probe)

    def fit(item: tuple[jax.Array, jax.Array]) -> Any:
        draws, log_q, scores = jax.tree.map(lambda x: x[item[1]], joined)
        if method == "flow":
            from jaxbridge._methods.flow.fit import fit_flow

            return fit_flow(item[0], draws, log_q, scores)
        normal = fit_normal(draws, log_q, scores, time, covariance)
        if method != "thinned":
            return normal
        # The paper's factor is for one parameter; applied to each of many, it would leave no overlap.
        factor = THINNING ** (1 / math.sqrt(draws.shape[1]))
        return Normal(normal.mean, normal.scale / factor, normal.inverse * factor)

    return jax.lax.map(fit, (jax.random.split(key, len(windows)), windows))


@summary
def _is_degenerate(normals: Normal) -> Any:
    """Whether some parameter is a linear function of the others."""
    xp = namespace(normals)
    left = xp.diagonal(normals.scale, axis1=1, axis2=2) / xp.linalg.norm(normals.scale, axis=2)
    return xp.any(left < 30 * epsilon())


def default_proposals(count: int, method: str) -> int:
    """Proposal draws need no MCMC and no gradient, so take several for each posterior draw."""
    ratio = 16 if method == "flow" else 8
    return max(min(ratio * count, 2**18), 2 * count, 4000)


def plan_joint(
    key: jax.Array,
    target: Target,
    work: Work,
    *,
    method: str,
    proposal: Any = None,
    given: Any = None,
    n_proposals: int | None = None,
    cross_fit: bool = True,
    covariance: str = "auto",
) -> tuple[JointPlan, Any]:
    """Check the draws and fit the proposals. Returns the plan and the checks."""
    chains, length = target.draws.shape[:2]
    most = max(_FIT_DRAWS, _FIT_DRAWS_PER_PARAMETER * target.size)
    probe = probe_draws(target, most, work)
    checks = check_draws(target, probe, np.arange(target.size), work)
    fit_key, key = jax.random.split(key)
    if proposal is not None:
        folds, skipped, proposals = 1, 0, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], proposal)
    else:
        folds = 1 if not cross_fit else FLOW_FOLDS if method == "flow" else FOLDS
        skipped, windows = 0 if cross_fit else length // 2, _windows(target.draws.shape, most, folds)
        proposals = _fit(fit_key, probe, windows, checks.time, method, covariance)
        status = checks.status | (int(Flag.FEW_DRAWS) if windows.shape[1] <= target.size else 0)
        if method != "flow":
            status |= flag_if(_is_degenerate(proposals), Flag.INVALID_DRAWS)
        checks = checks._replace(status=status)
    count = len(given) if given is not None else n_proposals or default_proposals(chains * length, method)
    return JointPlan(key, proposals, given, folds, math.ceil(count / folds), skipped, method == "warp3"), checks


def run_joint(key: jax.Array, target: Target, work: Work, **options: Any) -> Run:
    plan, checks = plan_joint(key, target, work, **options)
    return Run(plan, plan.ratios(target, work), checks)
