"""What a method is: it fits a plan, gives its log ratios and its own checks, and can add effort."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbridge._checks.draws import sampler_doubts
from jaxbridge._checks.examine import Checks, Probe, check_draws, probe_draws
from jaxbridge._compute.chunks import Work
from jaxbridge._compute.trees import is_traced, under_trace
from jaxbridge._density.target import Target
from jaxbridge._methods.cost import GRADIENTS_PER_DRAW, sampling_budget
from jaxbridge._solver.ratios import Block, Findings, Ratios
from jaxbridge._types import Array, Count, Key, Scalar, Status, Truth

DEFAULT_EVALUATIONS = 4_000_000
DEFAULT_AIM = 0.01  # two decimals of log Z, or one per cent of a Bayes factor
NEAR_ENOUGH = 1.25  # times the default aim; to halve so small an excess would cost more than it is worth
_TOLERABLE = 0.05  # the error up to which a method that was named keeps the base that it has under a trace
LOG_ZERO = -1e30  # stands for log 0 where derivatives are taken: -inf would turn them into NaN
NEGLIGIBLE = 500.0  # points this far below the posterior's log density may have overflowing gradients
_PROBED_DRAWS, _PROBED_PER_PARAMETER = 2**15, 50  # more draws would improve no fit


class Proposal(Protocol):
    """A normalised density of the flat, unconstrained vector, as a pytree."""

    def sample(self, key: Key) -> jax.Array: ...

    def log_prob(self, x: jax.Array) -> jax.Array: ...


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `bridge_sample` that decide the log ratios."""

    n_proposals: int | None = None
    particles: int | None = None
    steps: int | None = None
    max_evaluations: int = DEFAULT_EVALUATIONS
    cross_fit: bool = True
    covariance: str = "auto"
    target_mcse: float | None = None


@dataclasses.dataclass
class Task:
    """One estimate to make. It keeps what one method measured, for the next that is tried."""

    target: Target
    work: Work = Work()
    options: Options = Options()
    proposal: Proposal | None = None
    n_divergent: Count | int = 0
    n_gradients: Scalar | float = 0  # that the sampler took for the draws; zero if it did not say
    groups_declared: bool = False
    for_batch: bool = False  # whether the choice made here will be repeated under a trace
    aims: bool = False  # whether to work towards the default aim
    announce: Callable[[str], None] = lambda stage: None
    expect: Callable[[float], None] = lambda operations: None
    kept: dict[str, tuple] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def on_host(self) -> bool:
        return not (is_traced(self.target, self.n_divergent) or under_trace())

    @property
    def shapes_are_free(self) -> bool:
        """Whether what is measured here may decide the shapes of a plan."""
        return self.on_host and not self.for_batch

    @property
    def aim(self) -> float:
        return self.options.target_mcse or DEFAULT_AIM

    @property
    def enough(self) -> float:
        """The error at which to look no further for a better base."""
        return self.options.target_mcse or (NEAR_ENOUGH * DEFAULT_AIM if self.aims else _TOLERABLE)

    @functools.cached_property
    def budget(self) -> float:
        """In operations. With a target, only `max_evaluations` sets a limit."""
        n_gradients = float(self.n_gradients) or GRADIENTS_PER_DRAW * self.n_draws
        return math.inf if self.options.target_mcse else sampling_budget(self.target, n_gradients)

    @property
    def n_draws(self) -> int:
        return self.target.draws.shape[0] * self.target.draws.shape[1]

    @property
    def is_doubted(self) -> Truth:
        return sampler_doubts(self.n_divergent, self.n_draws)

    @property
    def most_probed(self) -> int:
        return max(_PROBED_DRAWS, _PROBED_PER_PARAMETER * self.target.size)

    def examine(self) -> tuple[Probe, Checks]:
        """The density at the draws, and their checks, for a method that rests on every parameter's draws."""
        if "draws" not in self.kept:
            probe = probe_draws(self.target, self.most_probed, self.work)
            self.kept["draws"] = probe, check_draws(self.target, probe, np.arange(self.target.size), self.work)
        return self.kept["draws"]


class Plan(abc.ABC):
    """Fitted proposals with their random key. A subclass is a pytree."""

    key: Key

    @abc.abstractmethod
    def ratios(self, target: Target, work: Work) -> Ratios: ...

    @abc.abstractmethod
    def ratios_under(self, target: Target, inputs: PyTree[Array], before: Ratios, work: Work) -> Ratios:
        """Both sides again, at the same points and with the same proposals, but with other inputs in q."""

    @property
    @abc.abstractmethod
    def block_size(self) -> int:
        """The proposal draws that `more` adds."""

    @property
    def evaluations_per_point(self) -> Count | int:
        return 1

    def with_key(self, key: Key) -> Self:
        return dataclasses.replace(self, key=key)  # type: ignore[type-var]

    def more(self, key: Key, target: Target, work: Work) -> Block:
        return Block(*self.with_key(key).ratios(target, work)[1:])

    def for_derivatives(self) -> Self:
        """The same plan, with every loop's length static, as reverse mode needs."""
        return self

    def status_under(self, changed: Target, work: Work) -> Status:
        """The method's own checks again, for a target with other inputs."""
        return 0


class Run(NamedTuple):
    """A method's answer.

    Attributes:
        uses_doubted_draws: Whether the draws enter the estimate even if the sampler doubted them.
        blind_to_funnels: Whether the estimate needs the draws to reach where NUTS diverges.
        choice: Why "auto" took this method.
        spare_runs: How many times the run's work is left in the default budget.
    """

    method: str
    plan: Plan
    found: Findings
    notes: tuple[str, ...] = ()
    uses_doubted_draws: bool = True
    blind_to_funnels: bool = True
    choice: str | None = None
    spare_runs: int = 0


class Offer(NamedTuple):
    """What a pilot forecasts.

    Attributes:
        cost: In operations; see `cost`. `is_paid` says that the work is done already.
        is_final: Whether no other method need be tried.
    """

    name: str
    error: float
    cost: float
    run: Callable[[], Run]
    is_paid: bool = False
    is_final: bool = False
    notes: tuple[str, ...] = ()


class Method(abc.ABC):
    """`worth_trying_above` is the error, in default aims, from which "auto" asks for this method's offers."""

    name: str
    worth_trying_above: float = 0

    @abc.abstractmethod
    def run(self, key: Key, task: Task) -> Run:
        """Check the draws, fit a plan and evaluate it. This must work under a trace."""

    def claims(self, key: Key, task: Task) -> str | None:
        """The reason, if there is one, for "auto" to try this method before any other."""
        return None

    def offers(self, key: Key, task: Task) -> Iterator[Offer]:
        """Run pilots on the host. A method that makes no offer runs only when it is named."""
        return iter(())
