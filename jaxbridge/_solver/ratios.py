"""What every method hands to the solver."""

from typing import NamedTuple

from jaxtyping import Float

from jaxbridge._checks.examine import Checks
from jaxbridge._compute.arrays import namespace
from jaxbridge._types import Array, Count, Scalar, Status, Truth


class Block(NamedTuple):
    """Further log ratios for the proposal side."""

    proposal: Float[Array, "fold draw"]
    n_nan: Count
    status: Status


class Ratios(NamedTuple):
    """log(q / g) at the posterior draws and at the proposal draws. Each fold may have its own g."""

    posterior: Float[Array, "chain draw"]
    proposal: Float[Array, "fold proposed"]
    n_nan: Count
    status: Status

    def extended(self, block: Block) -> "Ratios":
        joined = namespace(block).concatenate([self.proposal, block.proposal], axis=1)
        return Ratios(self.posterior, joined, self.n_nan + block.n_nan, self.status | block.status)


class Findings(NamedTuple):
    """The log ratios, and what was found on the way to them.

    Attributes:
        proposal_only: Whether to do without the posterior side; None for a method that never does.
        details: Fields of `Diagnostics` that only this method measures.
        least_time: Of the posterior side's autocorrelation, where its own ratios may not show it.
    """

    ratios: Ratios
    checks: Checks
    proposal_only: Truth | None = None
    details: dict[str, Scalar | Count] | None = None
    least_time: Scalar | float = 0.0
