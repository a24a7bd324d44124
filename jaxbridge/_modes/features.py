"""What tells labels apart, and what tells modes apart whatever their labels."""

import math

import numpy as np
from jaxtyping import Float

from jaxbridge._compute.arrays import namespace
from jaxbridge._modes.charts import Angles, Correlations, Plain
from jaxbridge._modes.symmetry import Reading, Relabelling, Symmetries
from jaxbridge._types import Array, Points

_MOST_FEATURES = 64  # for each label; more would add cost, and no power to tell labels apart

Features = Float[Array, "point label feature"]


def _rivals(symmetries: Symmetries, relabelling: Relabelling, reading: Reading) -> list[Reading]:
    """The readings through which other relabellings move the same site."""
    others = (each.readings for each in symmetries.relabellings if each.readings != relabelling.readings)
    return [other for readings in others for other in readings if set(other.starts) & set(reading.starts)]


def telling_readings(symmetries: Symmetries, relabelling: Relabelling) -> list[Reading]:
    """Those from which features can be had that no other symmetry changes, smallest first."""

    def serves(reading: Reading) -> bool:
        rivals = _rivals(symmetries, relabelling, reading)
        if not symmetries.tells[reading.places].all():
            return False
        if reading.chart != Plain():
            return not rivals and not symmetries.flipped[:, reading.places].any()
        return all(
            (rival.starts, rival.shape, rival.chart) == (reading.starts, reading.shape, Plain())
            and not set(rival.axes) & set(reading.axes)
            for rival in rivals
        )

    return sorted(filter(serves, relabelling.readings), key=lambda reading: reading.places.size)


def _of_reading(symmetries: Symmetries, relabelling: Relabelling, reading: Reading, x: Points) -> Features:
    xp, lifted = namespace(x), reading.chart.lift(reading.values(x))
    if symmetries.flipped[:, reading.places].any():
        lifted = xp.abs(lifted)
    if elsewhere := {axis + 1 for rival in _rivals(symmetries, relabelling, reading) for axis in rival.axes}:
        lifted = lifted.mean(tuple(elsewhere), keepdims=True)
    if isinstance(reading.chart, Angles):
        lifted = xp.stack([xp.cos(lifted), xp.sin(lifted)], -1)
    axes = [axis + 1 for axis in reading.axes]
    if isinstance(reading.chart, Correlations):
        lifted = xp.moveaxis(lifted, axes, (1, 2)).mean(2)
    elif len(axes) == 2:
        lifted = xp.moveaxis(xp.diagonal(lifted, 0, *axes), -1, 1)
    else:
        lifted = xp.moveaxis(lifted, axes[0], 1)
    return lifted.reshape(*lifted.shape[:2], math.prod(lifted.shape[2:]))[:, :, :_MOST_FEATURES]


def label_features(symmetries: Symmetries, relabelling: Relabelling, x: Points) -> Features:
    """Numbers that travel with their label under this relabelling, and that no other symmetry changes."""
    each = [_of_reading(symmetries, relabelling, reading, x) for reading in telling_readings(symmetries, relabelling)]
    return namespace(x).concatenate(each, 2)[:, np.array(relabelling.labels), :_MOST_FEATURES]


def invariants(symmetries: Symmetries, x: Points) -> Float[Array, "point invariant"]:
    """A summary of each point that is the same in all of its labellings."""
    xp, unlabelled = namespace(x), symmetries.tells.copy()
    columns = []
    for relabelling in symmetries.relabellings:
        unlabelled[relabelling.places] = False
        columns.append(xp.sort(label_features(symmetries, relabelling, x), 1).reshape(len(x), -1))
    places = np.flatnonzero(unlabelled)
    rest = xp.where(symmetries.flipped[:, places].any(0), xp.abs(x[:, places]), x[:, places])
    return xp.concatenate([rest, *columns], 1)
