"""The methods with one normal proposal for all parameters, and the one that takes the user's own."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxbridge._checks.draws import few_draws, invalid_draws
from jaxbridge._checks.examine import Checks, Probe
from jaxbridge._compute.arrays import epsilon, namespace, summary
from jaxbridge._compute.chunks import thin
from jaxbridge._compute.control import map_steps
from jaxbridge._limits import MAX_DENSE_PARAMETERS, check_limit
from jaxbridge._methods.bases import (
    CURVATURE,
    Kind,
    Tried,
    covariances_of,
    described,
    fitted_base,
    plain_kind,
    tried_bases,
)
from jaxbridge._methods.cost import transport_cost, value_cost
from jaxbridge._methods.interface import Method, Offer, Plan, Proposal, Run, Task
from jaxbridge._methods.joint.custom import as_proposal, overfitting
from jaxbridge._methods.joint.normal import Normal, fit_normal
from jaxbridge._methods.joint.plan import JointPlan
from jaxbridge._methods.pilot import fit_end, pilot_end
from jaxbridge._solver.ratios import Findings
from jaxbridge._tracing.state import hold
from jaxbridge._types import Array, Key, Scalar, Truth

Windows = Int[Array, "fold draw"]

# Each fold is bridged with a proposal fitted to the two before it. No two folds fit each other's
# proposals, so their errors are uncorrelated.
FOLDS = 5
PROPOSALS_PER_DRAW = 8  # they need no MCMC and no gradient, and beyond this the posterior side is the limit
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 4000, 2**18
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


@summary
def _fit_normals(joined: Probe, windows: Windows, time: Scalar, covariance: str) -> Normal:
    def fit(rows: Array) -> Normal:
        draws, log_q, scores = jax.tree.map(lambda x: x[rows], joined)
        return fit_normal(draws, log_q, scores, time, covariance)

    return map_steps(fit, windows)


@summary
def _is_degenerate(normals: Normal) -> Truth:
    xp = namespace(normals)
    left = xp.diagonal(normals.scale, axis1=1, axis2=2) / xp.linalg.norm(normals.scale, axis=2)
    return xp.any(left < _DEGENERATE * epsilon())


def plan_normal(key: Key, task: Task, warp: bool = False, skipped: int = 0) -> tuple[JointPlan, Checks]:
    def fit(_: Key, joined: Probe, windows: Windows) -> Normal:
        return _fit_normals(joined, windows, task.examine()[1].time, task.options.covariance)

    plan, checks = cross_fitted(key, task, fit, FOLDS, proposal_count(task), warp, skipped)
    return plan, checks.adding(invalid_draws(_is_degenerate(plan.proposals)))


def plan_own(key: Key, task: Task, given: jax.Array | None = None) -> tuple[JointPlan, Checks]:
    """`given` are the user's own draws from the task's proposal."""
    proposal = jax.tree.map(hold, as_proposal(task.proposal, task.target.size))
    stacked = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], proposal)
    count = proposal_count(task) if given is None else len(given)
    return JointPlan(jax.random.split(key)[1], stacked, given, 1, count, 0, False), task.examine()[1]


def run_plan(task: Task, plan: Plan, checks: Checks) -> Run:
    task.announce("bridging")
    return Run(plan, Findings(jax.device_get(plan.ratios(task.target, task.work)), checks))


@dataclasses.dataclass(frozen=True)
class FittedNormal(Method):
    """Attributes:
    count: Proposal draws on the curvature base.
    skips_pilots: Whether the pilots' draws stay out, since they may have decided the choice.
    """

    kind: Kind
    count: int = 0
    skips_pilots: bool = False

    name: ClassVar[str] = "normal"
    warp: ClassVar[bool] = False

    def run(self, key: Key, task: Task) -> Run:
        length = task.target.draws.shape[1]
        if isinstance(self.kind, str):
            return run_plan(task, *plan_normal(key, task, self.warp, pilot_end(length) * self.skips_pilots))
        base, status = fitted_base(self.kind, task)
        plan = JointPlan(
            key, jax.tree.map(lambda leaf: leaf[None], base), None, 1, self.count, fit_end(length), self.warp
        )
        return run_plan(task, plan, task.examine()[1].adding(status))

    @classmethod
    def by_rule(cls, task: Task) -> Self:
        return cls(plain_kind(task))

    @classmethod
    def tuned(cls, key: Key, task: Task) -> Offer:
        return super().tuned(key, task) if CURVATURE in covariances_of(task) else Offer(cls.by_rule(task))

    @classmethod
    def offers(cls, key: Key, task: Task) -> Iterator[Offer]:
        for tried in tried_bases(task):
            yield (offer := cls._offer(task, tried))
            if offer.error <= task.enough:
                return

    @classmethod
    def _offer(cls, task: Task, tried: Tried) -> Offer:
        target, (chains, length) = task.target, task.target.draws.shape[:2]
        curved, pilot = not isinstance(tried.kind, str), tried.warped if cls.warp else tried.plain
        n_draws, count = chains * (length - (fit_end if curved else pilot_end)(length)), proposal_count(task)
        if curved and not task.options.n_proposals:  # a good base needs few, and a large one cannot afford many
            count = next(
                (n for n in (_FEWEST_PROPOSALS, count // 2) if pilot.error(n_draws, n) <= _CLEAR_CASE * task.aim), count
            )
        error = float(np.nan_to_num(pilot.error(n_draws, count), nan=math.inf))
        each = (1 + cls.warp) * (value_cost(target) + transport_cost(target.size, tried.base.products))
        is_close_call = not curved and task.aims and error > _CLEAR_CASE * task.enough
        return Offer(cls(tried.kind, count * curved, is_close_call), error, (n_draws + count) * each)

    def details(self) -> list[str]:
        return [] if isinstance(self.kind, str) else [str(self.kind)]

    def __str__(self) -> str:
        return f"{self.name} on {described(self.kind)}"


class Warp3(FittedNormal):
    """The posterior is averaged with its mirror image, which removes its skew (Meng and Schilling 2002)."""

    name, warp, worth_trying_above = "warp3", True, 0


class OwnProposal(Method):
    name = "proposal"

    def run(self, key: Key, task: Task) -> Run:
        plan, checks = plan_own(key, task)
        return run_plan(task, plan, checks.adding(overfitting(task.proposal, task.target.draws)))
