"""The Cholesky factor of a block-tridiagonal matrix with a few dense rows, and a low-rank correction to it."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxbridge._compute.arrays import namespace
from jaxbridge._compute.trees import pytree
from jaxbridge._methods.curvature.hessian import Hessian, Rows
from jaxbridge._types import Array, Points, Scalar

Blocks = Float[Array, "block row column"]

_RIDGES = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 1e3, 1e6)  # tried in turn, beside a diagonal of about one
_RANK = 24  # directions that the Hessian may get wrong: those of a few ridges, and of weak ties among all parameters


def _sweep(step: Callable[..., Array], items: tuple[Blocks, ...], reverse: bool) -> Blocks:
    """Stack `step(previous result, *item)` over the blocks."""
    xp = namespace(items)
    if not len(items[0]):
        return items[0]
    if xp is not np:
        return jax.lax.scan(
            lambda last, item: (step(last, *item),) * 2, xp.zeros_like(items[0][0]), items, reverse=reverse
        )[1]
    results, last = np.empty_like(items[0]), np.zeros_like(items[0][0])
    for k in reversed(range(len(results))) if reverse else range(len(results)):
        results[k] = last = step(last, *(item[k] for item in items))
    return results


@pytree
class Factor:
    """The linear map between white noise z and a normal vector v with precision about L Lᵀ.

    z is first stretched along the orthonormal `axes`, and then v = L⁻ᵀ z. Points are rows.

    Attributes:
        order: The parameter at each position of L, and `places` the position of each parameter.
        below: For each block of the diagonal, the block under it.
        rows: The dense rows of L, up to its `corner`.
    """

    order: Int[Array, " parameter"]
    places: Int[Array, " parameter"]
    diagonal: Blocks
    inverse: Blocks
    below: Blocks
    rows: Float[Array, "hub body"]
    corner: Float[Array, "hub hub"]
    corner_inverse: Float[Array, "hub hub"]
    axes: Float[Array, "rank parameter"]
    stretch: Float[Array, " rank"]
    log_volume: Scalar  # of L⁻ᵀ alone

    @property
    def products(self) -> int:
        return self.inverse.size + self.below.size + self.rows.size + self.corner.size + 2 * self.axes.size

    def _stretched(self, z: Points, power: int) -> Points:
        return z + (z @ self.axes.T * (self.stretch**power - 1)) @ self.axes

    def _blocked(self, body: Float[Array, "point body"]) -> Blocks:
        count, size = self.diagonal.shape[:2]
        padded = namespace(body).pad(body, ((0, 0), (0, count * size - body.shape[1])))
        return padded.reshape(len(body), count, size).swapaxes(0, 1)

    def _flat(self, blocks: Blocks) -> Float[Array, "point body"]:
        count, points, size = blocks.shape
        return blocks.swapaxes(0, 1).reshape(points, count * size)[:, : self.rows.shape[1]]

    def _parts(self, points: Points) -> tuple[Points, Points]:
        return points[:, : self.rows.shape[1]], points[:, self.rows.shape[1] :]

    def colour(self, z: Points) -> Points:
        body, hubs = self._parts(self._stretched(z, 1))
        hubs = hubs @ self.corner_inverse
        items = self._blocked(body - hubs @ self.rows), self.below, self.inverse
        body = self._flat(_sweep(lambda after, own, below, inverse: (own - after @ below) @ inverse, items, True))
        return namespace(z).concatenate([body, hubs], axis=1)[:, self.places]

    def whiten(self, v: Points) -> Points:
        xp, (body, hubs) = namespace(v), self._parts(v[:, self.order])
        blocks = self._blocked(body)
        body = self._flat(blocks @ self.diagonal + xp.roll(blocks, -1, 0) @ self.below) + hubs @ self.rows
        return self._stretched(xp.concatenate([body, hubs @ self.corner], axis=1), -1)

    def _solve_body(self, body: Rows) -> Rows:
        items = self._blocked(body), np.roll(self.below, 1, 0), self.inverse
        return self._flat(_sweep(lambda last, own, below, inverse: (own - last @ below.T) @ inverse.T, items, False))

    def whiten_score(self, score: Rows) -> Rows:
        """The transpose of `colour`: it takes a gradient in v to one in z."""
        body, hubs = self._parts(score[:, self.order])
        body = self._solve_body(body)
        return self._stretched(np.hstack([body, (hubs - body @ self.rows.T) @ self.corner_inverse.T]), 1)

    def colour_score(self, score: Rows) -> Rows:
        """The transpose of `whiten`."""
        body, hubs = self._parts(self._stretched(score, -1))
        blocks = self._blocked(body)
        banded = blocks @ self.diagonal.swapaxes(1, 2) + np.roll(blocks @ self.below.swapaxes(1, 2), 1, 0)
        return np.hstack([self._flat(banded), body @ self.rows.T + hubs @ self.corner.T])[:, self.places]


def _in(dtype: np.dtype, factor: Factor) -> Factor:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype if leaf.dtype.kind == "f" else np.int32), factor)


def _inverse(lower: np.ndarray) -> np.ndarray:
    return linalg.lapack.dtrtri(lower, lower=True)[0] if lower.size else lower


def _banded_cholesky(hessian: Hessian, ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    entries, length, size = hessian.body.tocoo(), hessian.body.shape[0], hessian.layout.block
    count = math.ceil(length / size)
    both, inverse = np.zeros((2, count, size, size)), np.empty((count, size, size))
    (row_block, row), (column_block, column) = np.divmod(entries.row, size), np.divmod(entries.col, size)
    lower = row_block >= column_block
    both[(row_block - column_block)[lower], column_block[lower], row[lower], column[lower]] = entries.data[lower]
    (diagonal, below), padding = both, np.arange(size - (count * size - length), size)
    diagonal[-1:, padding, padding] = 1 - ridge
    for k in range(count):
        from_before = below[k - 1] @ below[k - 1].T if k else 0
        diagonal[k] = np.linalg.cholesky(diagonal[k] + ridge * np.eye(size) - from_before)
        inverse[k] = _inverse(diagonal[k])
        below[k] = below[k] @ inverse[k].T
    return diagonal, inverse, below


def _dense_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Where the density curves upwards on average, its curvature's size is the best guess of a width."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return np.linalg.cholesky((vectors * np.maximum(abs(values), 1e-10 * abs(values).max() + 1e-20)) @ vectors.T)


def factorise(hessian: Hessian) -> Factor:
    for ridge in _RIDGES:
        try:
            blocks = _banded_cholesky(hessian, ridge)
            break
        except np.linalg.LinAlgError:
            if ridge == _RIDGES[-1]:
                raise
    order, length, dtype = hessian.layout.order, hessian.body.shape[0], hessian.hubs.dtype
    ties, among = np.split(hessian.hubs.astype(float), [length], axis=1)
    no_axes = np.zeros((min(_RANK, len(order)), len(order)))
    partial = Factor(
        order, np.argsort(order), *blocks, ties, among, among, no_axes, np.ones(len(no_axes)), np.zeros(())
    )
    rows = partial._solve_body(ties)
    corner = _dense_cholesky(among - rows @ rows.T)
    volume = -np.log(np.diagonal(blocks[0], axis1=1, axis2=2)).sum() - np.log(np.diag(corner)).sum()
    whole = dataclasses.replace(partial, rows=rows, corner=corner, corner_inverse=_inverse(corner), log_volume=volume)
    return _in(dtype, whole)


def principal_factor(hessian: Hessian, apart: Int[np.ndarray, " few"]) -> Factor:
    """A dense factor whose white coordinates are the principal axes, but for those `apart`, which keep their own."""
    size, dtype = len(hessian.layout.order), hessian.hubs.dtype
    rest, root, inverse = np.ix_(*[np.setdiff1d(np.arange(size), apart)] * 2), np.eye(size), np.eye(size)
    values, vectors = np.linalg.eigh(hessian.times(np.eye(size, dtype=dtype))[rest].astype(float))
    # Where the density curves upwards on average, its curvature's size is the best guess of a width.
    lengths = np.sqrt(np.maximum(abs(values), 1e-10 * abs(values).max() + 1e-20))
    root[rest], inverse[rest] = vectors * lengths, (vectors / lengths).T
    none, order, axes = np.zeros((0, 1, 1)), np.arange(size), np.zeros((min(_RANK, size), size))
    parts = order, order, none, none, none, np.zeros((size, 0)), root, inverse, axes, np.ones(len(axes))
    return _in(dtype, Factor(*parts, -np.log(lengths).sum()))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values.max() + 1e-30) ** power) @ vectors.T


def corrected(factor: Factor, v: Rows, scores: Rows, rng: np.random.Generator) -> Factor:
    """Stretch the few directions in which the draws and their scores both contradict the factor.

    Draw plus score is zero in white coordinates where the factor is right, so its principal axes are those
    directions. One half of the draws finds them, and the other half measures them.
    """
    plain = dataclasses.replace(factor, stretch=np.ones_like(factor.stretch))
    z, h, half = plain.whiten(v - v.mean(0)), plain.whiten_score(scores - scores.mean(0)), len(v) // 2
    misfit, basis = (z + h)[:half], rng.standard_normal(factor.axes.T.shape, z.dtype)
    for _ in range(4):
        basis = np.linalg.qr(misfit.T @ (misfit @ basis))[0]
    z, h = (z[half:] @ basis).astype(float), (h[half:] @ basis).astype(float)
    noise = np.median((z + h).var(0))
    spread, information = (rows.T @ rows / len(rows) + 1e-3 * np.eye(rows.shape[1]) for rows in (z, h))
    root, inverse_root = _power(information, 0.5), _power(information, -0.5)
    variances, vectors = np.linalg.eigh(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root)
    logs = np.log(np.maximum(variances, 1e-12)) / 2
    logs = np.where(np.abs(logs) > math.sqrt(min(noise, 1) * len(logs) / len(z)), logs, 0)
    dtype = factor.axes.dtype
    return dataclasses.replace(factor, axes=(basis @ vectors).T.astype(dtype), stretch=np.exp(logs).astype(dtype))
