"""The integral of a density on the real line, from a few points that have density."""

import math

import numpy as np
from scipy import linalg

from jaxbridge._mass.population import Population, tamed_normal
from jaxbridge._solver.fixed_point import solve
from jaxbridge._sources.priors import Evaluate, Integrand, Mass
from jaxbridge._statistics.quadrature import integrals
from jaxbridge._tracing.callback import Rows

IMPROPER, UNMEASURED = Mass(math.inf), Mass(math.nan)

MOST_SAMPLED, _MOST_NORMAL = 300, 5000  # parameters
_DRAWS, _PROPOSALS = 32, 24_000  # of each chain; and for the bridge
_FEW, _AMONG_WALLS = 3, 4  # with more parameters than that, chains among walls need so many times the moves
_ROUGHEST = 0.1  # an error above which a mass is of no use
_UNDIMMED = 5.0  # a smaller fall of the log density, at the end of the floats, leaves mass beyond them
_FAR = (708.0, 746.0, 1e12)  # the first two lie on either side of where a parameter on a log scale overflows
_EXACT = 1e-6  # relative; a normal's log density is a quadratic to within rounding
_SINGULAR = 1e-11  # of the largest curvature, in units of the posterior's widths
_TELLING = 0.02  # an error below which a measurement tells the usual constants apart
_BY_A_WALL = 1e-4  # what a quadrature may miss where two rules happen to agree across a jump
_FEWEST_INSIDE = 100  # draws of the uncut density, to start the chains from


def _runs_on(evaluate: Evaluate, point: np.ndarray) -> bool:
    """Whether the density fails to fall along some parameter's axis."""
    axes = np.vstack([np.eye(len(point)), -np.eye(len(point))])
    floor = evaluate(point[None])[0][0] - _UNDIMMED
    before, after, furthest = (evaluate(np.where(axes, far * axes, point))[0] for far in _FAR)
    return bool(np.any((furthest > floor) & (furthest < np.inf) | (before > floor) & ~np.isfinite(after)))


def _if_normal(evaluate: Evaluate, starts: Rows, random: np.random.Generator) -> Mass | None:
    """Spatial and autoregressive priors are large but normal, and so their mass follows from their curvature."""
    point, units, size = starts[0], starts.std(0) + 1e-12, starts.shape[1]
    heights, slopes = evaluate(np.vstack([point, point + np.diag(units)]))
    if slopes is None or not (np.isfinite(heights).all() and np.isfinite(slopes).all()):
        return None
    slope, bends = slopes[0] * units, (slopes[0] - slopes[1:]) * units
    curvatures, axes = linalg.eigh((bends + bends.T) / 2)
    is_flat = curvatures < _SINGULAR * curvatures.max()
    widths = axes / np.sqrt(np.where(is_flat, 1, curvatures))
    top = widths @ (widths.T @ slope) * (not is_flat.any())
    steps = top + 2 * random.normal(size=(64, size)) @ widths.T
    expected = steps @ slope - ((steps @ bends) * steps).sum(1) / 2
    if not np.allclose(evaluate(point + steps * units)[0] - heights[0], expected, _EXACT, _EXACT * size):
        return None
    if is_flat.any():
        return IMPROPER
    return Mass(heights[0] + slope @ top / 2 + np.log(units * np.sqrt(2 * np.pi / curvatures)).sum())


def _bridged(population: Population) -> Mass:
    """Warp-III, with a normal that is fitted to other chains: a slow chain's earlier draws would bias it down."""
    size, random = population.x.shape[1], population.random
    thinning = _AMONG_WALLS if population.meets_walls and size > _FEW else 1
    draws, heights = (each[:, thinning * _DRAWS // 2 :: thinning] for each in population.sample(2 * thinning * _DRAWS))
    fitted = len(draws) // 4
    normal, draws, heights = tamed_normal(draws[:fitted].reshape(-1, size)), draws[fitted:], heights[fitted:]

    def log_q(points: Rows) -> np.ndarray:
        return np.nan_to_num(population.evaluate(points)[0], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def ratios(points: Rows, heights: np.ndarray) -> np.ndarray:
        return np.logaddexp(heights, log_q(2 * normal.mean - points)) - math.log(2) - normal.log_prob(points)

    proposed = normal.from_white(random.normal(size=(_PROPOSALS, size)))[0]
    found = solve(
        ratios(draws.reshape(-1, size), heights.ravel()).reshape(heights.shape), ratios(proposed, log_q(proposed))[None]
    )
    error = math.sqrt(found.proposal_variance + found.posterior_variance)
    return Mass(float(found.log_z), error) if error < _ROUGHEST else UNMEASURED


def _with_density(evaluate: Evaluate, points: Rows) -> Rows:
    return points[np.isfinite(evaluate(points)[0])]


def _starts(integrand: Integrand, random: np.random.Generator) -> Rows:
    starts = random.permutation(integrand.starts)[:2000]
    if integrand.uncut and (whole := Population(integrand.uncut, starts, random)).settle():
        uncut = whole.sample(_DRAWS)[0].reshape(-1, starts.shape[1])
        if len(inside := _with_density(integrand.evaluate, uncut)) >= _FEWEST_INSIDE:
            return inside
        # A small region's other piece is mostly its mirror image, as for an order that may rise or fall.
        starts = np.vstack([inside, starts, 2 * np.median(uncut, 0) - starts])
    return _with_density(integrand.evaluate, starts)


def settled(integrand: Integrand, random: np.random.Generator) -> Population | None:
    """Chains that follow the density, if it has few enough parameters and they do settle."""
    if integrand.starts.shape[1] > MOST_SAMPLED or len(starts := _starts(integrand, random)) < 2:
        return None
    return population if (population := Population(integrand.evaluate, starts, random)).settle() else None


@np.errstate(all="ignore")
def mass_of(integrand: Integrand, random: np.random.Generator) -> Mass:
    evaluate, size = integrand.evaluate, integrand.starts.shape[1]
    if size > _MOST_NORMAL or not len(starts := _with_density(evaluate, random.permutation(integrand.starts)[:256])):
        return UNMEASURED
    # A wall may lie anywhere, and a curvature would not show it.
    if not integrand.has_walls and (normal := _if_normal(evaluate, starts, random)):
        return normal
    if _runs_on(evaluate, starts[0]):
        return IMPROPER
    if size == 1:
        starts = np.sort(starts, 0)[len(starts) // 2 :]
        height = evaluate(starts[:1])[0][0]
        log_total, error = integrals(lambda grid: evaluate(grid)[0][:, None] - height, starts[0])
        return Mass(height + log_total[0], float(error[0]) + _BY_A_WALL) if np.isfinite(log_total[0]) else UNMEASURED
    population = settled(integrand, random)
    return _bridged(population) if population else UNMEASURED


def exact(mass: Mass, size: int) -> Mass:
    """The mass of an order or of some signs, where the measurement confirms one. Its error stays."""
    usual = [-constant for count in range(size + 1) for constant in (count * math.log(2), math.lgamma(count + 1))]
    nearest = min(usual, key=lambda constant: abs(constant - mass.log))
    return Mass(nearest, mass.error) if abs(nearest - mass.log) <= 2 * mass.error < 2 * _TELLING else mass
