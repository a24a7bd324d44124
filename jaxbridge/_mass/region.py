"""The mass of a density in a region, however little of it lies there."""

from collections.abc import Callable

import numpy as np

from jaxbridge._mass.integrate import MOST_SAMPLED, UNMEASURED, mass_of
from jaxbridge._mass.population import Population
from jaxbridge._sources.priors import Evaluate, Integrand, Mass
from jaxbridge._tracing.callback import Rows, Values

Margins = Callable[[Rows], Values]  # zero inside the region, and negative outside

_KEPT_SHARE = 0.3  # of the chains, at each nested restriction
_MOST_LEVELS = 120  # they reach a share of 1e-60
_ENOUGH_INSIDE = 50


def _cut(evaluate: Evaluate, margins: Margins, level: float) -> Evaluate:
    def cut(points: Rows) -> tuple[Values, Rows | None]:
        heights, slopes = evaluate(points)
        return np.where(margins(points) >= level, heights, -np.inf), slopes

    return cut


@np.errstate(all="ignore")
def points_inside(whole: Integrand, margins: Margins, random: np.random.Generator) -> Rows:
    """By ever narrower restrictions, each of which keeps the points nearest to the region (Au and Beck 2001)."""
    points, level = whole.starts, -np.inf
    for _ in range(_MOST_LEVELS * (points.shape[1] <= MOST_SAMPLED)):
        found = margins(points)
        nearer = np.quantile(found, 1 - _KEPT_SHARE, method="higher")
        if np.sum(found == 0) >= _ENOUGH_INSIDE or not nearer > level:
            break
        population = Population(_cut(whole.evaluate, margins, level := nearer), points[found >= nearer], random)
        population.tune()
        points = population.sample(2)[0].reshape(-1, points.shape[1])
    return points[margins(points) == 0]


def mass_inside(whole: Integrand, margins: Margins, starts: Rows, random: np.random.Generator) -> Mass:
    cut = Integrand(_cut(whole.evaluate, margins, 0), starts, whole.columns, has_walls=True)
    return mass_of(cut, random) if len(starts) else UNMEASURED
