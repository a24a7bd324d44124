"""What a front end says of its prior: the parts that it cannot prove to be normalised, and how to measure them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxbridge._tracing.callback import Rows, Values

Evaluate = Callable[[Rows], tuple[Values, Rows | None]]  # the log density at each point, and its gradient

ELSEWHERE = -0.7  # on the real line; a mass that is the same there as at a draw does not depend on its parents


class Mass(NamedTuple):
    """`log` is infinite for an improper prior, and NaN if it could not be measured."""

    log: float
    error: float = 0.0


class Integrand(NamedTuple):
    """A density of some parameters on the real line, given the others.

    Attributes:
        starts: Posterior draws of those parameters, which are `columns` of the whole vector.
        uncut: The same without the terms that cut it. Its draws reach pieces that the posterior's do not.
        simulate: For a plain hierarchy, independent draws of the values asked for. Chains would not cross its funnel.
    """

    evaluate: Evaluate
    starts: Rows
    columns: np.ndarray
    uncut: Evaluate | None = None
    has_walls: bool = False
    simulate: Callable[[np.random.Generator], Mapping[str, np.ndarray]] | None = None


class Part(NamedTuple):
    """Terms of a prior that must integrate to one together.

    Attributes:
        names: Its parameters and named terms. A user vouches for it by any of them.
        subject: How a sentence about it begins.
        readings: Its mass, or the way to it, at some values of the parameters that it depends on.
        doubt: Why a mass other than one may be meant, so that it is not ours to divide by.
        is_bounded_plainly: A plain distribution under a declared constraint, whose constant is known exactly.
        uses_arguments: Whether other arguments of the model may give it another mass.
    """

    names: tuple[str, ...]
    subject: str
    readings: Callable[[], Sequence[Mass | Integrand]]
    doubt: str = ""
    is_bounded_plainly: bool = False
    uses_arguments: bool = False


class Constant(NamedTuple):
    """A term that depends on no parameter, and may be the model's own normaliser."""

    where: str
    value: float
    is_normaliser: bool = False  # it surely is one


class Parameters(Protocol):
    """A model's parameters under the user's names, and their prior."""

    def values(self, points: Rows, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
        """On their own scale, with the quantities that the model derives from them. By default, all."""

    def prior_of(self, names: Collection[str]) -> Integrand:
        """Of the parameters behind these values, and of all that their priors depend on."""
