"""The methods with one normal proposal for all parameters, and the one that takes the user's own."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxbridge._checks.draws import few_draws, invalid_draws
from jaxbridge._checks.examine import Checks, Probe
from jaxbridge._compute.arrays import epsilon, namespace, summary
from jaxbridge._compute.chunks import thin
from jaxbridge._compute.control import compiled
from jaxbridge._density.build import hold
from jaxbridge._limits import MAX_JOINT_PARAMETERS, check_limit
from jaxbridge._methods.interface import Method, Proposal, Run, Task
from jaxbridge._methods.joint.custom import as_proposal, overfitting
from jaxbridge._methods.joint.normal import Normal, fit_normal
from jaxbridge._methods.joint.plan import JointPlan
from jaxbridge._solver.ratios import Findings
from jaxbridge._types import Array, Key, Scalar, Truth

Windows = Int[Array, "fold draw"]

# Each fold is bridged with a proposal fitted to the two before it. No two folds fit each other's
# proposals, so their errors are uncorrelated.
FOLDS = 5
PROPOSALS_PER_DRAW = 8  # they need no MCMC and no gradient, and beyond this the posterior side is the limit
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 4000, 2**18
_DEGENERATE = 30  # roundings; a parameter that the others predict this well is a function of them


def proposal_count(task: Task, per_draw: int = PROPOSALS_PER_DRAW) -> int:
    default = max(min(per_draw * task.n_draws, _MOST_PROPOSALS), 2 * task.n_draws, _FEWEST_PROPOSALS)
    return task.options.n_proposals or default


def _windows(task: Task, folds: int) -> np.ndarray:
    """For each fold, which of the probe's draws fit its proposal."""
    chains, length = task.target.draws.shape[:2]
    places = thin(np.empty((chains, length, 0)), task.most_probed)[1]  # type: ignore[arg-type]
    if folds == 1:
        return np.flatnonzero(places % length < length // 2)[None]
    block = math.ceil(chains * length / folds)
    starts = np.searchsorted(places, block * np.arange(folds + 1))
    outside = len(places) - np.diff(starts).max()
    width = outside if folds == 2 else outside // 2
    return (starts[:-1, None] - width + np.arange(width)) % len(places)


def cross_fitted(
    key: Key, task: Task, fit: Callable[[Key, Probe, Windows], Proposal], folds: int, count: int, warp: bool = False
) -> tuple[JointPlan, Checks]:
    """A plan with a proposal for each fold. `fit` gets the probe with its chains joined, and stacks the proposals."""
    check_limit("The number of ungrouped parameters", task.target.size, MAX_JOINT_PARAMETERS, "Declare groups=.")
    (probe, checks), (fit_key, key) = task.examine(), jax.random.split(key)
    folds, skipped = (folds, 0) if task.options.cross_fit else (1, task.target.draws.shape[1] // 2)
    windows = _windows(task, folds)
    proposals = fit(fit_key, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), probe), windows)
    plan = JointPlan(key, proposals, None, folds, math.ceil(count / folds), skipped, warp)
    return plan, checks.adding(few_draws(windows.shape[1], task.target.size + 1))


@compiled("covariance")
def _fit_normals(joined: Probe, windows: Windows, time: Scalar, covariance: str) -> Normal:
    return jax.lax.map(lambda rows: fit_normal(*jax.tree.map(lambda x: x[rows], joined), time, covariance), windows)


@summary
def _is_degenerate(normals: Normal) -> Truth:
    xp = namespace(normals)
    left = xp.diagonal(normals.scale, axis1=1, axis2=2) / xp.linalg.norm(normals.scale, axis=2)
    return xp.any(left < _DEGENERATE * epsilon())


def plan_normal(key: Key, task: Task, warp: bool = False) -> tuple[JointPlan, Checks]:
    def fit(_: Key, joined: Probe, windows: Windows) -> Normal:
        return _fit_normals(joined, windows, task.examine()[1].time, task.options.covariance)

    plan, checks = cross_fitted(key, task, fit, FOLDS, proposal_count(task), warp)
    return plan, checks.adding(invalid_draws(_is_degenerate(plan.proposals)))


def plan_own(key: Key, task: Task, given: jax.Array | None = None) -> tuple[JointPlan, Checks]:
    """`given` are the user's own draws from the task's proposal."""
    proposal = jax.tree.map(hold, as_proposal(task.proposal, task.target.size))
    stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], proposal)
    count = proposal_count(task) if given is None else len(given)
    return JointPlan(jax.random.split(key)[1], stacked, given, 1, count, 0, False), task.examine()[1]


def run_plan(name: str, task: Task, plan: JointPlan, checks: Checks) -> Run:
    task.announce("bridging")
    return Run(name, plan, Findings(plan.ratios(task.target, task.work), checks))


class FittedNormal(Method):
    name, warp = "normal", False

    def run(self, key: Key, task: Task) -> Run:
        return run_plan(self.name, task, *plan_normal(key, task, self.warp))


class Warp3(FittedNormal):
    """The posterior is averaged with its mirror image, which removes its skew (Meng and Schilling 2002)."""

    name, warp = "warp3", True


class OwnProposal(Method):
    name = "proposal"

    def run(self, key: Key, task: Task) -> Run:
        plan, checks = plan_own(key, task)
        return run_plan(self.name, task, plan, checks.adding(overfitting(task.proposal, task.target.draws)))
