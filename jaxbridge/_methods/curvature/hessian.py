"""The density's Hessian and its structure, from differences of the gradient.

Differences need no second derivative and no further compilation, and they smooth over a kink. Parameters
that share no row of the Hessian are moved together, so the work follows its non-zeros.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxbridge._compute.chunks import Work
from jaxbridge._density.evaluate import evaluate_at
from jaxbridge._density.target import Target

Rows = Float[np.ndarray, "draw parameter"]
Indices = Int[np.ndarray, " parameter"]

BLOCK = 32  # blocks are multiples of this: smaller ones multiply no faster, and make a longer chain of steps
_STEP = 0.1  # in conditional SDs: smaller steps drown in float32, and larger ones bend
_NEGLIGIBLE = 1e-3  # an entry, beside a diagonal of one; the low-rank correction takes up what many such add to
_ALWAYS_DENSE = 192  # parameters; up to here a search for structure costs more than it saves
_PROBED_SINGLY = 8192  # parameters; beyond it, they are probed in hashed classes
_CLASSES, _HASHES = 1024, 3
_VALUES_AT_ONCE = 2**23
_MOST_ENTRIES = 2**26  # of the factor, which is then about a gigabyte while it is computed


class Layout(NamedTuple):
    """An order in which the Hessian is block tridiagonal, but for its last `hubs` rows and columns.

    Attributes:
        pattern: The non-zeros among the others, in that order.
        colours: For each parameter, the class that it is moved with. Each hub has its own.
    """

    order: Indices
    hubs: int
    block: int
    pattern: sparse.coo_array
    colours: Indices


class Hessian(NamedTuple):
    """Minus the Hessian, in the order of its layout."""

    layout: Layout
    body: sparse.csr_array
    hubs: Float[np.ndarray, "hub parameter"]

    def times(self, rows: Rows) -> Rows:
        ordered, count = rows[:, self.layout.order], self.body.shape[0]
        body = ordered[:, :count] @ self.body + ordered[:, count:] @ self.hubs[:, :count]
        return np.hstack([body, ordered @ self.hubs.T])[:, np.argsort(self.layout.order)]

    def without(self, parameters: Int[np.ndarray, " few"]) -> "Hessian":
        """Given these parameters: their rows and columns become those of the identity."""
        kept, count = (~np.isin(self.layout.order, parameters)).astype(self.hubs.dtype), self.body.shape[0]
        mask = sparse.diags_array(kept[:count])
        hubs = kept[count:, None] * self.hubs * kept
        hubs[:, count:] += np.diag(1 - kept[count:])
        return Hessian(self.layout, mask @ self.body @ mask + sparse.diags_array(1 - kept[:count]), hubs)


@dataclasses.dataclass
class Prober:
    """Moves `draws`, whose gradients are `scores`, by steps in units of `widths`."""

    target: Target
    work: Work
    draws: Rows
    scores: Rows
    widths: Rows
    signs: Float[np.ndarray, " parameter"]  # of the steps, so that what is left out of the pattern averages out

    def responses(self, colours: Indices, picks: Int[np.ndarray, " pick"]) -> Float[np.ndarray, "colour parameter"]:
        """Minus the Hessian times each colour's signs, averaged over the draws in `picks`."""
        count, size = colours.max() + 1, len(colours)
        total, pairs = np.zeros((count, size), self.draws.dtype), np.arange(count * len(picks))
        for part in np.array_split(pairs, math.ceil(len(pairs) * size / _VALUES_AT_ONCE)):
            turn, colour = np.divmod(part, count)
            draw, step = picks[turn], (_STEP * (-1) ** (turn + colour)).astype(total.dtype)[:, None]
            points = self.draws[draw] + step * self.widths[draw] * self.signs * (colours == colour[:, None])
            change = (self.scores[draw] - evaluate_at(self.target, points, self.work)[1]) * self.widths[draw] / step
            adding = sparse.csr_array((np.ones(len(part), total.dtype), (colour - colour.min(), np.arange(len(part)))))
            total[colour.min() : colour.max() + 1] += adding @ np.where(np.isfinite(change), change, 0)
        return total / len(picks)

    def hessian(self, layout: Layout, picks: Int[np.ndarray, " pick"]) -> Hessian:
        found, order, count = self.responses(layout.colours, picks), layout.order, layout.pattern.shape[0]
        rows, columns = order[layout.pattern.row], order[layout.pattern.col]
        values = found[layout.colours[columns], rows] * self.signs[columns]
        body = sparse.csr_array((values, (layout.pattern.row, layout.pattern.col)), layout.pattern.shape)
        hubs = (found[layout.colours[order[count:]]] * self.signs[order[count:], None])[:, order]
        hubs[:, count:] = (hubs[:, count:] + hubs[:, count:].T) / 2
        return Hessian(layout, (body + body.T) / 2, hubs)


def _pattern(prober: Prober, rng: np.random.Generator) -> tuple[sparse.csr_array, Bool[np.ndarray, " parameter"]]:
    """The non-zeros, and the rows that have too many to list. An entry must show under every hash."""
    size = len(prober.signs)
    classes = size if size <= _PROBED_SINGLY else _CLASSES
    hashes = [rng.permutation(size) % classes for _ in range(1 if classes == size else _HASHES)]
    # Equal entries of one row, as a chain has, would cancel in a class if all steps were equally long.
    lengths = [1 + rng.permutation(size) / size * (classes < size) for _ in hashes]
    probers = [dataclasses.replace(prober, signs=(prober.signs * each).astype(prober.signs.dtype)) for each in lengths]
    hits = [np.abs(p.responses(hashed, np.arange(1))) > _NEGLIGIBLE for p, hashed in zip(probers, hashes, strict=True)]
    full = hits[0].sum(0) > classes // 4
    rows, columns = [np.arange(size)], [np.arange(size)]
    for number, members in enumerate(np.split(np.argsort(hashes[0]), np.cumsum(np.bincount(hashes[0]))[:-1])):
        touched, members = np.flatnonzero(hits[0][number] & ~full), members[~full[members]]
        found = np.logical_and.reduce([hit[np.ix_(h[members], touched)] for hit, h in zip(hits, hashes, strict=True)])
        column, row = np.nonzero(found)
        rows.append(touched[row])
        columns.append(members[column])
    row, column = np.concatenate(rows), np.concatenate(columns)
    pattern = sparse.csr_array((np.ones(len(row), bool), (row, column)), (size, size))
    return sparse.csr_array(pattern + pattern.T), full


def _colours(pattern: sparse.csr_array) -> Indices:
    """Greedily, so that no row holds two columns of one colour."""
    clashes, colours = sparse.csr_array(pattern @ pattern), np.full(pattern.shape[0], -1)
    for column in range(len(colours)):
        taken = colours[clashes.indices[clashes.indptr[column] : clashes.indptr[column + 1]]]
        colours[column] = np.argmin(np.bincount(taken + 1, minlength=taken.max() + 3)[1:])
    return colours


def _layout(body: np.ndarray, hubs: np.ndarray, block: int, pattern: sparse.csr_array) -> Layout:
    order, colours = np.r_[body, hubs].astype(int), _colours(pattern)
    colours = np.r_[colours, colours.max(initial=-1) + 1 + np.arange(len(hubs))]
    return Layout(order, len(hubs), block, sparse.coo_array(pattern), colours[np.argsort(order)])


def find_layout(prober: Prober, rng: np.random.Generator) -> Layout | None:
    """The layout with the smallest factor, or None if even that is too large."""
    size, nothing = len(prober.signs), sparse.csr_array((0, 0), dtype=bool)
    best, entries = (np.arange(0), np.arange(size), BLOCK, nothing), size**2
    if size > _ALWAYS_DENSE:
        pattern, full = _pattern(prober, rng)
        busiest, hubs = np.argsort(-(pattern.sum(1) + size * full), kind="stable"), int(full.sum())
        while hubs < size and (hubs + 2 * BLOCK) * size < entries:
            rest = busiest[hubs:]
            body = rest[reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)]
            banded = pattern[body][:, body]
            rows, columns = banded.nonzero()
            block = BLOCK * max(math.ceil(np.abs(rows - columns).max() / BLOCK), 1)
            if (hubs + 2 * block) * size < entries:
                best, entries = (body, np.sort(busiest[:hubs]), block, banded), (hubs + 2 * block) * size
            hubs = max(math.ceil(1.5 * hubs), 4)
    return _layout(*best) if entries <= _MOST_ENTRIES else None


def diagonal(size: int) -> Hessian:
    """The identity: what is left when the Hessian is too full to hold."""
    identity = sparse.eye_array(size, format="csr", dtype=np.float32)
    layout = Layout(np.arange(size), 0, BLOCK, sparse.coo_array(identity), np.zeros(size, int))
    return Hessian(layout, identity, np.zeros((0, size), np.float32))
