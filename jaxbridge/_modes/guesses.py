"""The symmetries that the shapes of the sites allow, the likeliest first."""

import collections
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from jaxbridge._modes import charts
from jaxbridge._modes.symmetry import Reading, Relabelling

T = TypeVar("T")
Mask = Bool[np.ndarray, " parameter"]

MOST_LABELS = 64
_MOST_PACKED_LABELS = 10  # in a model that keeps all of its parameters in one vector
_NUMBERED = re.compile(r"\d+|(?<=[_.])[a-zA-Z]$|(?<=[a-z])[A-Z]$")  # mu1, mu_a, muA
_UNSIGNED = ("half-line", "simplex")


class Site(NamedTuple):
    name: str
    start: int
    shape: tuple[int, ...]
    kind: str
    anchors: tuple[float, ...]  # of angles

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


def _selections(options: Sequence[Sequence[T]], usual: Sequence[T | None], most: int) -> list[tuple[T, ...]]:
    """Up to `most` ways to take at most one of each set of options: those near `usual`, or near none."""

    def departures(base: Sequence[T | None], count: int) -> Iterator[tuple[T, ...]]:
        for changed in itertools.combinations(range(len(options)), count):
            others = [[option for option in (None, *options[i]) if option != base[i]] for i in changed]
            for choice in itertools.product(*others):
                taken = dict(enumerate(base)) | dict(zip(changed, choice, strict=True))
                yield tuple(option for option in taken.values() if option is not None)

    found: dict[tuple[T, ...], None] = {}
    for count in range(len(options) + 1):
        for base in (usual, [None] * len(options)):
            found.update(dict.fromkeys(filter(None, itertools.islice(departures(base, count), most - len(found)))))
        if len(found) >= most:
            break
    return sorted(found, key=len)


@dataclasses.dataclass(frozen=True)
class Guesses:
    """Attributes:
    tells: The coordinates that belong to no group.
    most: How many choices of sites to try for each number of labels.
    """

    sites: tuple[Site, ...]
    tells: Mask
    most: int

    def _readings(self, site: Site) -> Iterator[tuple[int, Reading]]:
        """Each with its number of labels, the likeliest first."""
        shape, last = site.shape, len(site.shape) - 1

        def reading(axes: tuple[int, ...], chart: charts.Chart, shape: tuple[int, ...] = shape) -> Reading:
            return Reading((site.start,), shape, axes, chart)

        # Draws that came on the real line may hide any of the samplers' own maps.
        hidden = all(each.kind == "real" for each in self.sites)
        by_kind: dict[str, list[charts.Chart]] = {"simplex": [charts.LogRatios()], "other": [charts.ZeroSum()]}
        linear = by_kind.get(site.kind, [])
        if hidden and shape:
            linear = [charts.Helmert(), charts.StickBreaking(), charts.LogRatios(), charts.ZeroSum()]
        for chart in linear[: 1 if shape[-1:] == (1,) else None]:
            count = shape[-1] + 1
            yield from ((count, reading((axis, last), chart)) for axis in range(last) if shape[axis] == count)
            yield count, reading((last,), chart)
        plain = charts.Angles(site.anchors) if site.kind == "angle" else charts.Plain()
        axes = range(len(shape) - (site.kind == "simplex"))
        yield from ((shape[axis], reading((axis,), plain)) for axis in axes)
        for pair in itertools.combinations(axes, 2):
            if shape[pair[0]] == shape[pair[1]]:
                yield shape[pair[0]], reading(pair, plain)
        if shape and (site.kind == "other" or hidden):
            count = math.isqrt(2 * shape[-1]) + 1
            if count * (count - 1) == 2 * shape[-1]:
                yield count, reading((last, last + 1), charts.Correlations(count))
        if site.kind in ("interval", "real") and not shape:  # the share of the first of two, or its logit
            yield 2, reading((0,), charts.LogRatios(), (1,))
        if len(self.sites) == 1 and len(shape) == 1:
            for count in range(2, min(shape[0] // 2, _MOST_PACKED_LABELS) + 1):
                if shape[0] % count == 0:
                    yield count, reading((1,), plain, (shape[0] // count, count))
                    yield count, reading((0,), plain, (count, shape[0] // count))

    def _stacks(self) -> Iterator[tuple[int, Reading]]:
        families = collections.defaultdict(list)
        for site in self.sites:
            families[_NUMBERED.sub("", site.name), site.shape, site.kind].append(site.start)
        for (_, shape, _), starts in families.items():
            yield len(starts), Reading(tuple(starts), shape, (0,))

    @functools.cached_property
    def _options(self) -> dict[int, list[list[Reading]]]:
        """For each number of labels, the readings of each site that has any."""
        found: dict[int, dict[tuple[int, ...], list[Reading]]] = collections.defaultdict(dict)
        for count, reading in itertools.chain(self._stacks(), *map(self._readings, self.sites)):
            if 2 <= count <= MOST_LABELS:
                found[count].setdefault(reading.starts, []).append(reading)
        return {count: list(found[count].values()) for count in sorted(found)}

    def _is_usual(self, reading: Reading) -> bool:
        """Whether a site that can be read so would most likely move with the labels."""
        kind = next(site.kind for site in self.sites if site.start == reading.starts[0])
        return reading.chart == charts.Plain() or kind != "real"

    def _choices(self, options: list[list[Reading]]) -> Iterator[tuple[Reading, ...]]:
        usual = [next(filter(self._is_usual, each), None) for each in options]
        for readings in _selections(options, usual, self.most):
            starts = [start for reading in readings for start in reading.starts]
            if len(set(starts)) == len(starts) and self.tells[starts].any():
                yield readings

    @functools.cached_property
    def relabellings(self) -> list[Relabelling]:
        """For each number of labels, those of the fewest sites first."""
        return [
            Relabelling(readings, count, tuple(range(count)))
            for count, options in self._options.items()
            for readings in self._choices(options)
        ]

    def _slices(self, readings: tuple[Reading, ...], count: int) -> Bool[np.ndarray, "label parameter"]:
        masks, own = np.zeros((count, len(self.tells)), bool), np.eye(count, dtype=bool)
        for reading in readings:
            places = reading.places
            if isinstance(reading.chart, charts.Correlations):
                rows, columns = np.tril_indices(count, -1)
                masks[:, places] = np.expand_dims(own[:, rows] ^ own[:, columns], tuple(range(1, places.ndim)))
            else:
                for axis in reading.axes:
                    masks[:, places] ^= own[:, np.indices(places.shape)[axis]]
        return masks

    @functools.cached_property
    def flips(self) -> list[Bool[np.ndarray, "flip parameter"]]:
        """Families of flips that stand or fall together: each slice of some sites, or some whole sites."""
        signed = {site.start: site for site in self.sites if site.kind not in _UNSIGNED}
        families = []
        for count, options in self._options.items():
            sliceable = [
                [
                    reading
                    for reading in each
                    if isinstance(reading.chart, charts.Correlations) or reading.chart == charts.Plain()
                ]
                for each in options
                if len(each[0].starts) == 1 and each[0].starts[0] in signed
            ]
            families += [self._slices(readings, count) for readings in self._choices(list(filter(None, sliceable)))]
        for starts in _selections([[start] for start in signed], list(signed), self.most):
            if self.tells[list(starts)].any():
                families.append(np.zeros((1, len(self.tells)), bool))
                for start in starts:
                    families[-1][0, signed[start].span] = True
        return sorted(families, key=lambda masks: masks[0].sum())
