"""Which of the guessed symmetries hold, and which of those matter."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from jaxbridge._compute.arrays import namespace
from jaxbridge._modes.features import telling_readings
from jaxbridge._modes.guesses import Guesses, Mask
from jaxbridge._modes.landscape import Heights, Landscape, Row, Rows, evenly
from jaxbridge._modes.symmetry import Reading, Relabelling, Symmetries
from jaxbridge._types import Array

PROBES = 15  # draws at which a symmetry must hold
_UNSEEN = 2e-3  # a change of log q this small cannot show in log Z
_ROUNDINGS = 16
_VALLEY = 1.0  # chains cross a shallower one freely
_MOST_PAIRED = 16  # labels; of more, only neighbours are tried against each other

Map = Callable[[Rows], tuple[Rows, Heights]]  # to the images and their log Jacobians


def is_unchanged(before: Array, after: Array, size: int, epsilon: float) -> Bool[Array, " point"]:
    xp = namespace(before, after)
    return xp.abs(after - before) <= _UNSEEN + _ROUNDINGS * epsilon * (xp.abs(before) + size)


def _swaps(count: int, pairs: list[tuple[int, int]]) -> np.ndarray:
    orders = np.tile(np.arange(count), (len(pairs), 1))
    for order, (first, second) in zip(orders, pairs, strict=True):
        order[[first, second]] = second, first
    return orders


def _neighbours(count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(range(count)))


@dataclasses.dataclass(frozen=True)
class Images:
    """One point under a few maps of each guess. `guesses` numbers the relabellings, then the flips."""

    points: Rows
    log_jacobians: Heights
    guesses: np.ndarray


def images_of(guesses: Guesses, x: Row, most_swaps: int) -> Images:
    """The swaps of neighbouring labels are spread over the axis, since its first or last may be special."""

    @functools.cache
    def change(reading: Reading, count: int) -> tuple[Rows, Heights]:
        orders = evenly(_swaps(count, _neighbours(count)), min(most_swaps, count - 1))
        moved, log_jacobian = reading.relabelled(np.tile(x, (len(orders), 1)), orders)
        return moved - x, log_jacobian

    points, log_jacobians = [], []
    for each in guesses.relabellings:
        steps, terms = zip(*(change(reading, each.count) for reading in each.readings), strict=True)
        points.append(x + sum(steps))
        log_jacobians.append(np.asarray(sum(terms)))
    for masks in guesses.flips:
        points.append(np.where(evenly(masks, min(most_swaps, len(masks))), -x, x))
        log_jacobians.append(np.zeros(len(points[-1])))
    owners = np.repeat(np.arange(len(points)), [len(each) for each in points])
    return Images(np.concatenate([x[None][:0], *points]), np.concatenate([x[:0], *log_jacobians]), owners)


@dataclasses.dataclass(frozen=True)
class _Judge:
    """Holds some draws of one chain, followed by that chain's mean."""

    land: Landscape
    points: Rows
    heights: Heights

    @classmethod
    def at(cls, land: Landscape, points: Rows) -> "_Judge":
        return cls(land, points, land.heights(points))

    def holds(self, maps: list[Map], draws: int = PROBES) -> Bool[np.ndarray, " map"]:
        if not maps:
            return np.zeros(0, bool)
        images, log_jacobians = map(np.concatenate, zip(*(each(self.points[:draws]) for each in maps), strict=True))
        after = (self.land.heights(images) + log_jacobians).reshape(len(maps), draws)
        return np.all(is_unchanged(self.heights[:draws], after, images.shape[1], self.land.epsilon), axis=1)

    def separates(self, maps: list[Map]) -> Bool[np.ndarray, " map"]:
        """Whether a valley lies between the chain and its image. If none does, the chain covers both."""
        halfway = np.concatenate([(self.points + each(self.points)[0]) / 2 for each in maps])
        depths = self.heights - self.land.heights(halfway).reshape(len(maps), -1)
        return (np.median(depths[:, :-1], 1) > _VALLEY) | (depths[:, -1] > _VALLEY)


def _flipping(mask: Mask) -> Map:
    return lambda x: (np.where(mask, -x, x), np.zeros(len(x)))


def _ordering(relabelling: Relabelling, orders: np.ndarray) -> Map:
    return lambda x: relabelling.apply(x, np.broadcast_to(orders, (len(x), len(relabelling.labels))))


def _swapping(relabelling: Relabelling, pairs: list[tuple[int, int]]) -> list[Map]:
    return [_ordering(relabelling, order) for order in _swaps(len(relabelling.labels), pairs)]


def _reduced(basis: dict[int, Mask], mask: Mask) -> Mask:
    for pivot, other in basis.items():
        mask = mask ^ other if mask[pivot] else mask
    return mask


def independent_flips(masks: list[Mask], clarity: Row) -> dict[int, Mask]:
    """Flips that generate the same ones, each under the clearest coordinate that it alone negates."""
    basis: dict[int, Mask] = {}
    for mask in masks:
        mask = _reduced(basis, mask)
        if (mask * clarity).any():
            pivot = int(np.argmax(mask * clarity))
            basis = {key: other ^ mask if other[pivot] else other for key, other in basis.items()} | {pivot: mask}
    return basis


def _flips(judge: _Judge, families: list[np.ndarray], tells: Mask) -> dict[int, Mask]:
    draws = judge.points[:-1]
    clarity = tells * (np.abs(draws).mean(0) / (np.abs(draws).std(0) + 1e-12))
    exact: list[Mask] = []
    kept: list[Mask] = []
    for family in families:
        known = independent_flips(exact, clarity)
        masks = [mask for mask in family if (_reduced(known, mask) & tells).any()]
        if masks := list(itertools.compress(masks, judge.holds(list(map(_flipping, masks))))):
            exact += masks
            kept += itertools.compress(masks, judge.separates(list(map(_flipping, masks))))
    return independent_flips(kept, clarity)


def _classes(judge: _Judge, guess: Relabelling) -> Iterator[Relabelling]:
    """The sets of labels that can be permuted freely."""
    pairs = _neighbours(guess.count)
    if not (swappable := judge.holds(_swapping(guess, pairs), 2)).all() and guess.count <= _MOST_PAIRED:
        pairs = list(itertools.combinations(range(guess.count), 2))
        swappable = judge.holds(_swapping(guess, pairs), 2)
    linked = np.zeros((guess.count, guess.count), bool)
    linked[tuple(np.transpose(pairs))] = swappable
    classes = connected_components(linked, directed=False)[1]
    for number in np.flatnonzero(np.bincount(classes) > 1):
        found = dataclasses.replace(guess, labels=tuple(np.flatnonzero(classes == number).tolist()))
        size = len(found.labels)
        orders = np.argsort(np.random.default_rng(0).random((PROBES, size)), 1)
        if judge.holds([_ordering(found, orders), _ordering(found, np.roll(np.arange(size), 1))]).all():
            yield found


def _relabellings(judge: _Judge, guesses: list[Relabelling]) -> Iterator[Relabelling]:
    exact: list[set[Reading]] = []
    for guess in guesses:
        if any(readings <= set(guess.readings) for readings in exact):
            continue
        for found in _classes(judge, guess):
            exact.append(set(guess.readings))
            if judge.separates(_swapping(found, _neighbours(len(found.labels)))).any():
                yield found


def find_symmetries(land: Landscape, guesses: Guesses, chain: Rows, more_flips: list[Mask]) -> Symmetries:
    """The exact symmetries whose copies of `chain` a valley cuts off. `more_flips` are tried as well."""
    judge = _Judge.at(land, np.vstack([evenly(chain, PROBES), chain.mean(0)]))
    images = images_of(guesses, judge.points[0], most_swaps=3)
    after = land.heights(images.points) + images.log_jacobians if len(images.points) else images.log_jacobians
    hopeful = np.unique(images.guesses[is_unchanged(judge.heights[0], after, chain.shape[1], land.epsilon)])
    count = len(guesses.relabellings)

    families = [guesses.flips[number - count] for number in hopeful[hopeful >= count]]
    flips = _flips(judge, families + [mask[None] for mask in more_flips], guesses.tells)
    found = Symmetries(guesses.tells.tobytes(), (), tuple(mask.tobytes() for mask in flips.values()))
    if flips:  # labels that differ only in their signs are no longer apart
        draws = found.flip(judge.points[:-1], judge.points[:-1, list(flips)] < 0)
        judge = _Judge.at(land, np.vstack([draws, draws.mean(0)]))

    for relabelling in _relabellings(judge, [guesses.relabellings[number] for number in hopeful[hopeful < count]]):
        larger = dataclasses.replace(found, relabellings=(*found.relabellings, relabelling))
        if all(telling_readings(larger, each) for each in larger.relabellings):
            found = larger
    return found
