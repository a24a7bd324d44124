"""What a method hands on: a plan that can be evaluated again, and its two vectors of log ratios."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxbridge._checks.draws import Checks
from jaxbridge._compute.chunks import Work
from jaxbridge._density.target import Target

# Stands for log 0 where derivatives are taken: -inf would turn them into NaN.
LOG_ZERO = -1e30
NEGLIGIBLE = 500.0  # points this far below the posterior's log density may have overflowing gradients


class Ratios(NamedTuple):
    posterior: jax.Array  # (chain, draw)
    proposal: jax.Array  # (fold, draw)
    n_nan: jax.Array
    status: jax.Array

    def extended(self, proposal: Any, n_nan: Any, status: Any) -> "Ratios":
        joined = jnp.concatenate([self.proposal, proposal], axis=1)
        return Ratios(self.posterior, joined, self.n_nan + n_nan, self.status | status)


class Plan(Protocol):
    """Fitted proposals with their random key, as a pytree."""

    def for_derivatives(self) -> "Plan":
        """The same plan, with every loop's length static, as reverse mode needs."""

    def ratios(self, target: Target, work: Work) -> Ratios: ...

    def more(self, key: jax.Array, target: Target, work: Work) -> tuple[Any, Any, Any]:
        """A further block for `Ratios.extended`."""

    def ratios_under(self, target: Target, inputs: Any, before: Ratios, work: Work) -> Ratios:
        """Both sides again, at the same points and with the same proposals, but with other inputs in q."""

    @property
    def block_size(self) -> int:
        """The proposal draws that `more` adds."""

    @property
    def evaluations_per_point(self) -> Any: ...


class Run(NamedTuple):
    plan: Any
    ratios: Ratios
    checks: Checks
    proposal_only: Any = False
    missed_mass: Any = None
    particles: Any = 0
