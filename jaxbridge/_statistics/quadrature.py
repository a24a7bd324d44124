"""The integrals of many one-dimensional densities at once, when nothing is known of their scales."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

Grid = Float[np.ndarray, "node element"]
Elements = Float[np.ndarray, " element"]
LogDensity = Callable[[Grid], Grid]

NODES = 16  # every call of a density has this many rows, so that it compiles once
_FINEST, _REACH = 1e-9, 60.0  # x = centre + _FINEST sinh(t) for |t| < _REACH covers distances up to 5e16
_PANELS = 96
_MOST_SPLITS = 120  # a jump in the density takes about 25
_TOLERANCE = 1e-8
_EVERY_INTEGER, _SUMMED = 150, 2048  # a sum takes each integer about so far out, then ever fewer, and so many in all


class Integral(NamedTuple):
    log_total: Elements
    error: Elements  # relative


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] that include its ends, so that no jump can hide there, and their weights."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


_FINE, _COARSE = _lobatto(10), _lobatto(NODES - 10)


def _density(log_density: LogDensity, x: Grid) -> Grid:
    """A formula that is NaN outside its support is zero there."""
    return np.exp(np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf, posinf=np.inf))


def _over_the_line(log_density: LogDensity, centre: Elements) -> Integral:
    """Each element halves its own worst panel, until all are accurate."""
    columns = np.arange(len(centre))

    def panel(start: Elements, width: Elements) -> np.ndarray:
        t = start + width * np.r_[_FINE[0], _COARSE[0]][:, None]
        values = _density(log_density, centre + _FINEST * np.sinh(t)) * _FINEST * np.cosh(t) * width
        fine, coarse = _FINE[1] @ values[: len(_FINE[1])], _COARSE[1] @ values[len(_FINE[1]) :]
        return np.stack([start, width, fine, np.abs(fine - coarse)])

    panels = np.zeros((4, _PANELS + _MOST_SPLITS, len(centre)))
    starts, widths, masses, errors = panels
    for row, start in enumerate(np.linspace(-_REACH, _REACH, _PANELS, endpoint=False)):
        panels[:, row] = panel(np.full(len(centre), start), np.full(len(centre), 2 * _REACH / _PANELS))
    for row in range(_PANELS, _PANELS + _MOST_SPLITS):
        if not np.isfinite(masses).all() or errors.sum(0).max() < _TOLERANCE:
            break
        worst = errors.argmax(0)
        start, half = starts[worst, columns], widths[worst, columns] / 2
        panels[:, worst, columns], panels[:, row] = panel(start, half), panel(start + half, half)
    return Integral(np.log(masses.sum(0)), errors.sum(0) / masses.sum(0))


@np.errstate(all="ignore")
def integrals(
    log_density: LogDensity, centre: Elements, low: ArrayLike = -np.inf, high: ArrayLike = np.inf
) -> Integral:
    """Between bounds, which a logarithm or a logit sends to infinity. The mass should not be far from `centre`."""
    low, high = np.broadcast_arrays(low, high, centre)[:2]
    kinds = np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)

    def on_the_line(u: Grid) -> Grid:
        x = np.select(kinds, [low + (high - low) * special.expit(u), low + np.exp(u), high - np.exp(u)], u)
        slope = np.select(kinds, [np.log(high - low) + special.log_expit(u) + special.log_expit(-u), u, u], 0)
        return np.where((low < x) & (x < high), log_density(x) + slope, -np.inf)

    above, below = np.log(centre - low), np.log(high - centre)
    return _over_the_line(
        on_the_line, np.nan_to_num(np.select(kinds, [above - below, above, below], centre), posinf=0, neginf=0)
    )


@np.errstate(all="ignore")
def sums(log_density: LogDensity, centre: Elements, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Integral:
    """Over the whole numbers from `low` to `high`, outwards from `centre` until the terms die away."""
    offsets = np.round(_EVERY_INTEGER * np.sinh(np.arange(_SUMMED) / _EVERY_INTEGER))
    weights, total, error = np.gradient(offsets)[:, None], np.zeros(len(centre)), np.zeros(len(centre))
    for first, direction in ((centre, 1), (centre - 1, -1)):
        for some in np.arange(_SUMMED).reshape(-1, NODES):
            x = first + direction * offsets[some, None]
            terms = np.where((low <= x) & (x <= high), _density(log_density, x), 0)
            total += (found := (weights[some] * terms).sum(0))
            # A kink between two nodes shows in the second difference. Neighbouring integers hide nothing.
            error = np.fmax(error, (weights[some].max() - 1) * np.abs(np.diff(terms, 2, axis=0)).max(0))
            if np.all(found <= _TOLERANCE**2 * total):
                break
    return Integral(np.log(total), error / total)
