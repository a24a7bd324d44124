"""Logarithms and powers that a CPU can vectorise.

XLA's CPU compiler calls the C library for each float64 `log` and `pow`, which also keeps the whole fused loop
around them scalar. With these in their place, a plainly written learning model runs 1.8 times as fast in float64.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxbridge._tracing.rewrite import Rewrite, spec_of_variable

_MANTISSA_BITS = 52
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
_LAST_TERM = 21  # of the series for atanh; at its widest argument, 0.172, the next is below float64's spacing


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """Of float64, from x = m 2^e with m between √½ and √2, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    squared, series = ratio * ratio, jnp.zeros_like(x)
    for term in range(_LAST_TERM, 0, -2):
        series = series * squared + 2 / term
    found = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + ratio * series
    return jnp.where((x > 0) & (x < math.inf), found, jnp.where(x == 0, -math.inf, jnp.where(x < 0, math.nan, x)))


@log.defjvp
def _log_slope(values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log(values[0]), tangents[0] / values[0]


@jax.custom_jvp
def power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    size = jnp.abs(base)
    found = jnp.exp(exponent * log(size))
    found = jnp.where((exponent == 0) | (size == 1), 1, found)
    whole, odd = jnp.floor(exponent) == exponent, jnp.floor(exponent / 2) != exponent / 2
    return jnp.where(base < 0, jnp.where(whole, jnp.where(odd, -found, found), math.nan), found)


@power.defjvp
def _power_slope(values: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(jax.lax.pow, values, tangents)


class Vectorised(Rewrite):
    def changes(self, eqn: JaxprEqn) -> bool:
        if eqn.primitive.name not in ("log", "pow"):
            return False
        last = spec_of_variable(eqn.invars[-1])
        # A single exponent is mostly a constant, for which the compiler has exact shortcuts.
        return last.dtype == np.float64 and last.size > 1

    def equation(self, eqn: JaxprEqn, values: list[jax.Array], nested: dict[str, object]) -> list[jax.Array]:
        return [log(*values) if eqn.primitive.name == "log" else power(*values)]
