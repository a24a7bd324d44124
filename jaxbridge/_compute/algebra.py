"""Linear algebra for summaries: NumPy's on the host, with NaN where JAX's gives NaN."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxbridge._compute.arrays import namespace
from jaxbridge._tracing import linalg
from jaxbridge._types import Array


class Algebra(NamedTuple):
    cholesky: Callable[[Array], Array]
    eigh: Callable[[Array], tuple[Array, Array]]
    qr_q: Callable[[Array], Array]
    qr_r: Callable[[Array], Array]
    inverse_lower: Callable[[Array], Array]


def _cholesky(matrix: Array) -> Array:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, False)
    return factor * np.nan if failed else factor


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return np.linalg.eigh(matrix) if np.isfinite(matrix).all() else (matrix[0] * np.nan, matrix * np.nan)


def _inverse_lower(matrix: Array) -> Array:
    inverse, failed = scipy.linalg.lapack.dtrtri(matrix, lower=True) if matrix.size else (matrix, False)
    return inverse * np.nan if failed else inverse


_ON_HOST = Algebra(
    _cholesky,
    _eigh,
    lambda rows: np.linalg.qr(rows)[0],
    lambda rows: np.asarray(np.linalg.qr(rows, mode="r")),
    _inverse_lower,
)
_IN_JAX = Algebra(
    linalg.cholesky,
    linalg.eigh,
    lambda rows: linalg.qr(rows)[0],
    lambda rows: linalg.qr(rows, mode="r"),
    lambda matrix: linalg.solve_triangular(matrix, np.eye(len(matrix), dtype=matrix.dtype), lower=True),
)


def algebra(matrix: Array) -> Algebra:
    return _ON_HOST if namespace(matrix) is np else _IN_JAX


def function_of(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """The symmetric matrix with the same axes, and `function` of its eigenvalues."""
    values, vectors = algebra(matrix).eigh(matrix)
    return (vectors * function(values)) @ vectors.T
