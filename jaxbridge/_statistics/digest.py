"""A digest of observed values that their order, their shape and their rounding to float32 leave the same."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxbridge._compute.arrays import namespace, summary
from jaxbridge._types import Array

Digest = Float[Array, "*batch 3"]

UNKNOWN = np.full(3, np.nan, np.float32)
_ROUNDING = 4e-6  # of a sum of many values in float32


@summary
def digest_of(arrays: Sequence[Array]) -> Digest:
    """The mean, the SD, and a mean that the largest values do not dominate."""
    xp = namespace(arrays)
    if not sum(array.size for array in arrays):
        return UNKNOWN
    values = xp.concatenate([array.ravel().astype(float) for array in arrays])
    return xp.stack([values.mean(), values.std(), xp.cbrt(values).mean() ** 3])


def differ(first: Digest, second: Digest) -> Bool[Array, "*batch"]:
    """False where either is unknown."""
    size = abs(first[..., :1]) + first[..., 1:2]
    return (abs(first - second) > _ROUNDING * size).any(-1)
