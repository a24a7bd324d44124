"""A digest of observed values, by which a comparison notices other data.

The values' order, their shape and their rounding to float32 leave it the same, and the digests of parts give that of
the whole. Its smooth entries notice any change that is larger than the rounding of all values together. Its counts of
hashed bits notice a change to a few values, however many others there are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, UInt32

from jaxbridge._compute.arrays import array_module, namespace, summary
from jaxbridge._types import Array

Digest = Float[Array, "*batch entry"]

_FREQUENCIES = np.array([0, 2, 16, 128], np.float32)  # in log |x|, so that they suit data in any unit
_BITS = np.arange(16, 32, dtype=np.uint32)
# The first three entries are averages, and the others are sums. Older saved results hold only the averages.
_AVERAGES, _COUNT, _INEXACT, _WAVES, _HASHES = slice(3), 3, 4, slice(5, 13), slice(13, 29)
UNKNOWN = np.full(_HASHES.stop, np.nan, np.float32)

_ROUNDING = 4e-6  # of a sum of many values in float32
_LARGEST_EXACT = 2**16  # a larger value may be whole by rounding alone
_FEW = 0.01  # arithmetic in another precision changes the last digit of a larger share of the values


def _hashed(bits: UInt32[Array, " value"]) -> UInt32[Array, " value"]:
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1):
        bits = (bits ^ bits >> 16) * np.uint32(factor)
    return bits


@summary
def digest_of(arrays: Sequence[Array]) -> Digest:
    """A value that is not finite counts as absent, so NaN can stand for one that is masked."""
    xp = namespace(arrays)
    if not sum(array.size for array in arrays):
        return UNKNOWN
    given = xp.concatenate([array.ravel().astype(float) for array in arrays])
    present = xp.isfinite(given)
    # Zero has one sign here, and what float32 may flush to zero is zero.
    x = xp.where(present & (abs(given) >= np.finfo(np.float32).tiny), given, 0)
    single, count = x.astype(np.float32), present.sum()
    mean = x.sum() / count
    unit = xp.where(x.any(), abs(x).max(), 1)  # keeps the squares within float32
    sd = unit * xp.sqrt((present * ((x - mean) / unit) ** 2).sum() / count)
    inexact = (single != xp.round(single)) | (abs(single) > _LARGEST_EXACT)
    waves = xp.cos(_FREQUENCIES[:, None] * xp.log(xp.where(x == 0, 1, abs(x))))
    hashes = _hashed(single.view(np.uint32)) >> _BITS[:, None] & present
    scalars = xp.stack([mean, sd, (xp.cbrt(x).sum() / count) ** 3, count, inexact.sum()])
    return xp.concatenate([scalars, (waves * abs(x)).sum(1), (waves * x).sum(1), hashes.sum(1)])


def _whole(digest: Digest) -> Digest:
    """With NaN for the sums that an older saved result lacks."""
    xp = array_module(digest)
    padded = xp.pad(xp.asarray(digest, float), [(0, 0)] * (digest.ndim - 1) + [(0, len(UNKNOWN) - digest.shape[-1])])
    return xp.where((padded[..., _COUNT, None] > 0) | (np.arange(len(UNKNOWN)) < _COUNT), padded, np.nan)


def together(parts: Float[Array, "part *batch entry"]) -> Digest:
    """The digest of all the parts' values. It is unknown if one of theirs is."""
    xp, parts = array_module(parts), _whole(parts)
    shares = parts[..., _COUNT] / parts[..., _COUNT].sum(0)
    means, sds, roots = xp.moveaxis(parts[..., _AVERAGES], -1, 0)
    mean = (shares * means).sum(0)
    sd = xp.sqrt((shares * (sds**2 + (means - mean) ** 2)).sum(0))
    averages = xp.stack([mean, sd, (shares * xp.cbrt(roots)).sum(0) ** 3], -1)
    return xp.concatenate([averages, parts[..., _COUNT:].sum(0)], -1).astype(np.float32)


def differ_in_number(first: Digest, second: Digest) -> Bool[Array, "*batch"]:
    """False where either is unknown."""
    return abs(_whole(first) - _whole(second))[..., _COUNT] > 0


def differ(first: Digest, second: Digest) -> Bool[Array, "*batch"]:
    """False where either is unknown."""
    first, second = _whole(first), _whole(second)
    gap, size = abs(first - second), abs(first[..., :1]) + first[..., 1:2]
    averages = gap[..., _AVERAGES] > _ROUNDING * size
    waves = gap[..., _WAVES] > _ROUNDING * size * first[..., _COUNT, None] * (1 + np.tile(_FREQUENCIES, 2))
    changed = 2 * (gap[..., _HASHES] ** 2).mean(-1)  # about how many values, since each flips half of the bits
    are_exact = (first + second)[..., _INEXACT] == 0
    edited = (changed > 0) & (are_exact | (changed < _FEW * first[..., _COUNT]))
    return differ_in_number(first, second) | averages.any(-1) | waves.any(-1) | edited
