"""Do the draws come from the density? Score identities pick suspects, and finite moves confirm them.

The identities E[∇log q] = 0 and Cov(x, ∇log q) = -I fail for a density that jumps, although its
draws are sound. So they only accuse. The verdict rests on an identity that holds for every density:
a Metropolis move and its inverse are accepted equally often.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxbridge._compute.arrays import namespace
from jaxbridge._statistics.chains import autocorrelation_time, time_within_chains
from jaxbridge._types import Array, Chains, Truth

_FALSE_ALARMS = 0.001
_SMALLEST_EFFECT = 0.05  # in SDs of the tested quantity; rounding and mild sampler bias stay below it
_REGRESSIONS = 32
_SHORTLIST = 128  # identities whose autocorrelation is measured; that is most of the work
_MOVE = 0.4
_CONFIRMING_Z = 3.5


class Suspect(NamedTuple):
    """The worst departure from the identities, as the move x -> x + shift + (x - mean) * stretch."""

    accused: jax.Array
    parameter: jax.Array
    mean: jax.Array
    shift: jax.Array
    stretch: jax.Array


def find_suspect(
    draws: Chains, scores: Chains, times: Float[Array, " parameter"], leading: Int[Array, " index"]
) -> Suspect:
    """Test each coordinate's location and scale, and shifts along the regressions on `leading` ones.

    A shift along a long axis of the posterior barely shows in any one score, hence the regressions.
    `times` are the coordinates' own autocorrelation times.
    """
    xp = namespace(draws)
    count, size = draws.shape[0] * draws.shape[1], draws.shape[2]
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    x = (draws - mean) / sd
    s = xp.where(xp.isfinite(scores), scores, 0) * sd
    leading = leading[:_REGRESSIONS]
    directions = xp.tensordot(x, x[..., leading], ((0, 1), (0, 1))) / count
    owner = xp.concatenate([xp.arange(size), xp.arange(size), leading])
    series = xp.concatenate([s, x * s + 1, s @ directions], axis=-1)

    effect = xp.abs(series.mean((0, 1))) / (series.std((0, 1)) + 1e-6)
    effect = xp.where(effect > _SMALLEST_EFFECT, effect, 0)
    listed = xp.argsort(-(effect**2) / times[owner])[:_SHORTLIST]

    # A slow coordinate can hide behind a quick score, so take the longer of the two times.
    own_times = time_within_chains(series[..., listed], autocorrelation_time(series[..., listed]))
    effective = count / xp.maximum(own_times, time_within_chains(x[..., owner[listed]], times[owner[listed]]))
    z = -float(ndtri(_FALSE_ALARMS / (2 * owner.size)))
    threshold = z * (1 + (z**2 + 1) / effective)  # few effective draws give a Student's tails
    excess = effect[listed] * xp.sqrt(effective) / threshold
    worst = listed[xp.argmax(excess)]

    axis = (xp.arange(size) == owner[worst]).astype(draws.dtype)
    regression = xp.einsum("cnd,cn->d", x, x[..., owner[worst]]) / count
    direction = xp.where(worst < size, axis, regression)
    # Size the move by the density's own curvature, or it would always or never be accepted.
    step = _MOVE / xp.maximum(series[..., worst].std(), 0.5)
    scaling = (worst >= size) & (worst < 2 * size)
    shift = xp.where(scaling, 0, step * sd * direction)
    stretch = xp.where(scaling, step * axis, 0)
    return Suspect(excess.max() > 1, owner[worst].astype(xp.int32), mean, shift, stretch)


def acceptance_gap(
    log_q: Callable[[jax.Array], jax.Array], x: jax.Array, at_x: jax.Array, suspect: Suspect
) -> jax.Array:
    """The chance of accepting the suspect's move from x, less that of its inverse. Its mean is zero."""

    def accept(sign: jax.Array) -> jax.Array:
        moved = x + sign * suspect.shift + (x - suspect.mean) * jnp.expm1(sign * suspect.stretch)
        return jnp.exp(jnp.minimum(log_q(moved) - at_x + sign * suspect.stretch.sum(), 0))

    forth, back = jax.vmap(accept)(jnp.array([1, -1], x.dtype))
    return forth - back


def is_confirmed(gaps: Float[Array, "chain draw"]) -> Truth:
    xp = namespace(gaps)
    time = time_within_chains(gaps, autocorrelation_time(gaps))
    return xp.abs(gaps.mean()) > _CONFIRMING_Z * xp.sqrt(gaps.var() * time / gaps.size)
