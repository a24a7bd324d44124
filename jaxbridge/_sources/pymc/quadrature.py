"""The integrals of many one-dimensional densities at once, when nothing is known of their scales."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Grid = Float[np.ndarray, "node element"]
Elements = Float[np.ndarray, " element"]
LogDensity = Callable[[Grid], Grid]

NODES = 16  # every call of a density has this many rows, so that it compiles once
_FINEST, _REACH = 1e-9, 60.0  # x = centre + _FINEST sinh(t) for |t| < _REACH covers distances up to 5e16
_PANELS = 96
_MOST_SPLITS = 120  # a jump in the density takes about 25
_TOLERANCE = 1e-8
_WIDEST_SUM = 2**16


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1] that include its ends, so that no jump can hide there, and their weights."""
    legendre = np.polynomial.Legendre.basis(count - 1)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    return (nodes + 1) / 2, 1 / (count * (count - 1) * legendre(nodes) ** 2)


_FINE, _COARSE = _lobatto(10), _lobatto(NODES - 10)


def _density(log_density: LogDensity, x: Grid) -> Grid:
    """A formula that is NaN outside its support is zero there."""
    return np.exp(np.nan_to_num(log_density(x), nan=-np.inf, neginf=-np.inf, posinf=np.inf))


def log_integrals(log_density: LogDensity, centre: Elements) -> Elements:
    """Over the real line. Each element halves its own worst panel, until all are accurate."""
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
    return np.log(masses.sum(0))


def log_sums(log_density: LogDensity, centre: Elements, lowest: float, highest: float) -> Elements:
    """Over the whole numbers from `lowest` to `highest`, outwards from `centre` until the terms die away."""
    total = np.zeros(len(centre))
    for first, direction in ((centre, 1), (centre - 1, -1)):
        for offset in range(0, _WIDEST_SUM, NODES):
            x = first + direction * (offset + np.arange(NODES))[:, None]
            terms = np.where((lowest <= x) & (x <= highest), _density(log_density, x), 0).sum(0)
            total += terms
            if np.all(terms <= _TOLERANCE**2 * total) or total.max() > 1e6:
                break
    return np.log(total)
