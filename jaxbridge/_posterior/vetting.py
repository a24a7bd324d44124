"""Checks of a posterior that need its values, and so run only outside a trace."""

import numpy as np

from jaxbridge._density.target import Target
from jaxbridge._errors import InputError
from jaxbridge._results.words import element_name
from jaxbridge._sources.source import Source

_SEARCHED_FOR_DEPENDENCE = 200  # parameters


def _refuse_dependent(target: Target, joined: np.ndarray) -> None:
    def name(index: int | np.integer) -> str:
        return element_name(target.sites, int(index))

    if (constant := np.flatnonzero(np.ptp(joined, axis=0) == 0)).size:
        raise InputError(
            f"The parameter {name(constant[0])} is constant in the draws. Move it into the density, or declare "
            "the constraint that fixes it in support=. If the sampler never moved, run it again."
        )
    rows = joined[:: max(len(joined) // 1000, 1)].astype(float)
    _, first, inverse = np.unique(np.arange(1.0, len(rows) + 1) ** 0.5 @ rows, return_index=True, return_inverse=True)
    for copy in np.flatnonzero(first[inverse] != np.arange(target.size)):
        if np.array_equal(joined[:, copy], joined[:, first[inverse[copy]]]):
            raise InputError(
                f"The parameter {name(copy)} duplicates {name(first[inverse[copy]])}. Keep only one of them."
            )
    distinct = np.any(rows[1:] != rows[:-1], axis=1).sum()
    if 1 < target.size <= min(_SEARCHED_FOR_DEPENDENCE, distinct // 3):
        left = np.abs(np.diag(np.linalg.qr(rows - rows.mean(0), mode="r")))
        rounding = 8 * np.finfo(joined.dtype).eps * np.linalg.norm(rows, axis=0)
        if (dependent := np.flatnonzero((left < rounding) & (left < 1e-3 * np.sqrt(len(rows)) * rows.std(0)))).size:
            raise InputError(
                f"The parameter {name(dependent[0])} duplicates a linear function of others. Leave derived quantities "
                "out of the draws, and declare a simplex or a zero-sum vector in support=."
            )


def refuse_bad_draws(source: Source) -> None:
    target = source.target
    for (name, _), count in zip(target.sites, np.asarray(source.faults.outside), strict=True):
        if count:
            raise InputError(
                f"{count:,} draws of {name} lie outside its support. Correct the bounds, or the draws' scale."
            )
    joined = np.asarray(target.draws).reshape(-1, target.size)
    if (lost := np.flatnonzero(~np.isfinite(joined).all(0))).size:
        raise InputError(f"{element_name(target.sites, lost[0])} is constant on its bound. Move it into the density.")
    _refuse_dependent(target, joined)
