"""The methods with one normal proposal for all parameters, and the one that takes the user's own."""

import math
from collections.abc import Callable, Iterator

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
from jaxbridge._limits import MAX_DENSE_PARAMETERS, check_limit
from jaxbridge._methods.bases import CURVATURE, Tried, kinds_of, tried_bases
from jaxbridge._methods.cost import transport_cost, value_cost
from jaxbridge._methods.interface import Method, Offer, Plan, Proposal, Run, Task
from jaxbridge._methods.joint.custom import as_proposal, overfitting
from jaxbridge._methods.joint.normal import Normal, fit_normal
from jaxbridge._methods.joint.plan import JointPlan
from jaxbridge._methods.pilot import fit_end, pilot_end
from jaxbridge._solver.ratios import Findings
from jaxbridge._types import Array, Key, Scalar, Truth

Windows = Int[Array, "fold draw"]

# Each fold is bridged with a proposal fitted to the two before it. No two folds fit each other's
# proposals, so their errors are uncorrelated.
FOLDS = 5
PROPOSALS_PER_DRAW = 8  # they need no MCMC and no gradient, and beyond this the posterior side is the limit
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 4000, 2**18
_FITTED_IN_NUMPY = 256  # parameters; up to here NumPy has finished before the fit would be compiled
_CLEAR_CASE = 0.5  # of the error that is enough; a pilot below it decided nothing, so its draws may count
_DEGENERATE = 30  # roundings; a parameter that the others predict this well is a function of them


def proposal_count(task: Task, per_draw: int = PROPOSALS_PER_DRAW) -> int:
    default = max(min(per_draw * task.n_draws, _MOST_PROPOSALS), 2 * task.n_draws, _FEWEST_PROPOSALS)
    return task.options.n_proposals or default


def _windows(task: Task, folds: int, skipped: int) -> np.ndarray:
    """For each fold, which of the probe's draws fit its proposal. With several folds, the skipped draws fit none."""
    chains, length = task.target.draws.shape[:2]
    chain, draw = np.divmod(thin(np.empty((chains, length, 0)), task.most_probed)[1], length)
    if folds == 1:
        return np.flatnonzero(draw < skipped)[None]
    kept, length = np.flatnonzero(draw >= skipped), length - skipped
    places = (chain * length + draw - skipped)[kept]
    block = math.ceil(chains * length / folds)
    starts = np.searchsorted(places, block * np.arange(folds + 1))
    outside = len(places) - np.diff(starts).max()
    width = outside if folds == 2 else outside // 2
    return kept[(starts[:-1, None] - width + np.arange(width)) % len(places)]


def cross_fitted(
    key: Key,
    task: Task,
    fit: Callable[[Key, Probe, Windows], Proposal],
    folds: int,
    count: int,
    warp: bool = False,
    skipped: int = 0,
) -> tuple[JointPlan, Checks]:
    """A plan with a proposal for each fold. `fit` gets the probe with its chains joined, and stacks the proposals."""
    check_limit(
        "The number of parameters of a full covariance", task.target.size, MAX_DENSE_PARAMETERS, "Declare groups=."
    )
    (probe, checks), (fit_key, key) = task.examine(), jax.random.split(key)
    folds, skipped = (folds, skipped) if task.options.cross_fit else (1, task.target.draws.shape[1] // 2)
    windows = _windows(task, folds, skipped)
    proposals = fit(fit_key, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), probe), windows)
    plan = JointPlan(key, proposals, None, folds, math.ceil(count / folds), skipped, warp)
    return plan, checks.adding(few_draws(windows.shape[1], task.target.size + 1))


@compiled("covariance")
def _fit_normals(joined: Probe, windows: Windows, time: Scalar, covariance: str) -> Normal:
    def fit(rows: jax.Array) -> Normal:
        draws, log_q, scores = jax.tree.map(lambda x: x[rows], joined)
        return fit_normal(draws, log_q, scores, time, covariance)

    return jax.lax.map(fit, windows)


@summary
def _is_degenerate(normals: Normal) -> Truth:
    xp = namespace(normals)
    left = xp.diagonal(normals.scale, axis1=1, axis2=2) / xp.linalg.norm(normals.scale, axis=2)
    return xp.any(left < _DEGENERATE * epsilon())


def plan_normal(key: Key, task: Task, warp: bool = False, skipped: int = 0) -> tuple[JointPlan, Checks]:
    def fit(_: Key, joined: Probe, windows: Windows) -> Normal:
        settings = task.examine()[1].time, task.options.covariance
        if not task.on_host or task.target.size > _FITTED_IN_NUMPY:
            return _fit_normals(joined, windows, *settings)
        each = [summary(fit_normal)(*jax.tree.map(lambda x, rows=rows: x[rows], joined), *settings) for rows in windows]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    plan, checks = cross_fitted(key, task, fit, FOLDS, proposal_count(task), warp, skipped)
    return plan, checks.adding(invalid_draws(_is_degenerate(plan.proposals)))


def plan_own(key: Key, task: Task, given: jax.Array | None = None) -> tuple[JointPlan, Checks]:
    """`given` are the user's own draws from the task's proposal."""
    proposal = jax.tree.map(hold, as_proposal(task.proposal, task.target.size))
    stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], proposal)
    count = proposal_count(task) if given is None else len(given)
    return JointPlan(jax.random.split(key)[1], stacked, given, 1, count, 0, False), task.examine()[1]


def run_plan(name: str, task: Task, plan: Plan, checks: Checks) -> Run:
    task.announce("bridging")
    return Run(name, plan, Findings(plan.ratios(task.target, task.work), checks))


class FittedNormal(Method):
    name, warp = "normal", False

    def run(self, key: Key, task: Task) -> Run:
        if CURVATURE in kinds_of(task) and (offers := list(self._offers(key, task))):
            best = min(offers, key=lambda offer: offer.error)
            task.expect(best.cost)
            return best.run()
        return run_plan(self.name, task, *plan_normal(key, task, self.warp))

    def _offers(self, key: Key, task: Task) -> Iterator[Offer]:
        for tried in tried_bases(key, task):
            yield (offer := self._offer(key, task, tried))
            if offer.error <= task.enough:
                return

    def _offer(self, key: Key, task: Task, tried: Tried) -> Offer:
        target, (chains, length) = task.target, task.target.draws.shape[:2]
        curved, pilot, count = tried.kind == CURVATURE, tried.warped if self.warp else tried.plain, proposal_count(task)
        n_draws = chains * (length - (fit_end if curved else pilot_end)(length))
        if curved and not task.options.n_proposals:  # a good base needs few, and a large one cannot afford many
            count = next(
                (n for n in (_FEWEST_PROPOSALS, count // 2) if pilot.error(n_draws, n) <= _CLEAR_CASE * task.aim), count
            )
        error = pilot.error(n_draws, count)

        def run() -> Run:
            if not curved:
                skipped = pilot_end(length) if task.aims and error > _CLEAR_CASE * task.enough else 0
                return run_plan(self.name, task, *plan_normal(key, task, self.warp, skipped))
            stacked = jax.tree.map(lambda leaf: leaf[None], tried.base)
            plan = JointPlan(key, stacked, None, 1, count, fit_end(length), self.warp)
            return run_plan(self.name, task, plan, task.examine()[1])

        each = (1 + self.warp) * (value_cost(target) + transport_cost(target.size, tried.base.products))
        return Offer(
            f"{self.name} on the {'curvature' if curved else 'normal'} base", error, (n_draws + count) * each, run
        )


class Warp3(FittedNormal):
    """The posterior is averaged with its mirror image, which removes its skew (Meng and Schilling 2002)."""

    name, warp = "warp3", True

    def offers(self, key: Key, task: Task) -> Iterator[Offer]:
        return self._offers(key, task)


class OwnProposal(Method):
    name = "proposal"

    def run(self, key: Key, task: Task) -> Run:
        plan, checks = plan_own(key, task)
        return run_plan(self.name, task, plan, checks.adding(overfitting(task.proposal, task.target.draws)))
