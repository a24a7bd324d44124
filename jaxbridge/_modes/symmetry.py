"""Maps of the real line that may leave a density unchanged: relabellings, and flips of sign.

Everything here is a static description that hashes by value, and works in NumPy and under a trace.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbridge._compute.arrays import namespace
from jaxbridge._modes.charts import Chart, Plain
from jaxbridge._types import Array, Points

Orders = Int[Array, "point label"]  # for each place, the label that moves there
LogVolumes = Float[Array, " point"]


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to see labels in a site, or across sites of one shape such as mu1 and mu2.

    Attributes:
        starts: Where each site begins in the flat vector. Several sites are stacked on a new first axis.
        shape: Of each site.
        axes: The axes of the lifted array that run over the labels.
    """

    starts: tuple[int, ...]
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    chart: Chart = Plain()

    @property
    def places(self) -> np.ndarray:
        """The indices in the flat vector, in the shape that `values` gives."""
        each = np.add.outer(self.starts, np.arange(math.prod(self.shape)).reshape(self.shape))
        return each if len(self.starts) > 1 else each[0]

    def values(self, x: Points) -> Array:
        size = math.prod(self.shape)
        sites = [x[:, start : start + size].reshape(len(x), *self.shape) for start in self.starts]
        return namespace(x).stack(sites, 1) if len(sites) > 1 else sites[0]

    def relabelled(self, x: Points, orders: Orders) -> tuple[Points, LogVolumes]:
        """The points with this reading's labels moved, and the log Jacobian of that move."""
        xp, before = namespace(x, orders), self.values(x)
        lifted = self.chart.lift(before)
        for axis in self.axes:
            others = [other + 1 for other in range(lifted.ndim - 1) if other != axis]
            lifted = xp.take_along_axis(lifted, xp.expand_dims(orders, tuple(others)), axis + 1)
        after = self.chart.lower(lifted)
        log_jacobian = (self.chart.log_volume(before) - self.chart.log_volume(after)).reshape(len(x), -1).sum(1)
        sites = after.reshape(len(x), len(self.starts), -1)
        for number, start in enumerate(self.starts):
            x = xp.concatenate([x[:, :start], sites[:, number], x[:, start + sites.shape[2] :]], 1)
        return x, log_jacobian


@dataclasses.dataclass(frozen=True)
class Relabelling:
    """Any permutation of `labels`, out of `count`, applied to all `readings` at once."""

    readings: tuple[Reading, ...]
    count: int
    labels: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        return np.concatenate([reading.places.ravel() for reading in self.readings])

    def apply(self, x: Points, orders: Orders) -> tuple[Points, LogVolumes]:
        """`orders` holds positions in `labels`."""
        xp = namespace(x, orders)
        moving = np.isin(np.arange(self.count), self.labels)
        chosen = xp.asarray(self.labels)[orders][:, np.maximum(np.cumsum(moving) - 1, 0)]
        orders, total = xp.where(moving, chosen, np.arange(self.count)), xp.zeros(len(x), x.dtype)
        for reading in self.readings:
            x, log_jacobian = reading.relabelled(x, orders)
            total = total + log_jacobian
        return x, total


@dataclasses.dataclass(frozen=True)
class Symmetries:
    """All that was verified. Each flip negates a set of coordinates, and some that no other flip does.

    Attributes:
        telling: One byte for each coordinate: whether it may be used to tell labellings apart. The
            parameters of groups may not, or the groups would no longer be independent.
    """

    telling: bytes
    relabellings: tuple[Relabelling, ...] = ()
    flips: tuple[bytes, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.relabellings or self.flips)

    @property
    def tells(self) -> Bool[np.ndarray, " parameter"]:
        return np.frombuffer(self.telling, bool)

    @property
    def flipped(self) -> Bool[np.ndarray, "flip parameter"]:
        return np.frombuffer(b"".join(self.flips), bool).reshape(len(self.flips), len(self.telling))

    @property
    def copies(self) -> int:
        """How many labellings there are."""
        return 2 ** len(self.flips) * math.prod(math.factorial(len(each.labels)) for each in self.relabellings)

    @property
    def choices(self) -> int:
        """How many uniform numbers choose a labelling."""
        return len(self.flips) + sum(len(each.labels) for each in self.relabellings)

    def flip(self, x: Points, chosen: Bool[Array, "point flip"]) -> Points:
        times = chosen.astype(x.dtype) @ self.flipped.astype(x.dtype)
        return namespace(x, chosen).where(times % 2 == 1, -x, x)

    def shuffled(self, x: Points, uniforms: Float[Array, "point choice"]) -> tuple[Points, LogVolumes]:
        """Each point in a labelling chosen at random, and the log Jacobian of that move."""
        xp = namespace(x, uniforms)
        *for_labels, for_signs = self.portions(uniforms)
        x, total = self.flip(x, for_signs < 0.5), xp.zeros(len(x), x.dtype)
        for relabelling, numbers in reversed(list(zip(self.relabellings, for_labels, strict=True))):
            x, log_jacobian = relabelling.apply(x, xp.argsort(numbers, 1))
            total = total + log_jacobian
        return x, total

    def portions(self, uniforms: Float[Array, "point choice"]) -> Sequence[Array]:
        """The columns for each relabelling, and lastly those for the flips."""
        ends = np.cumsum([len(each.labels) for each in self.relabellings], dtype=int)
        return namespace(uniforms).split(uniforms, ends.tolist(), 1)
