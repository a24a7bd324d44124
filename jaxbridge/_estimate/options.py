"""Checks of the options that the public calls share."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbridge._compute.chunks import Work
from jaxbridge._errors import InputError
from jaxbridge._limits import MAX_MEMORY, check_limit

_MIN_MEMORY = 2**16


def as_key(key: Any) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    if isinstance(key, jax.Array | np.ndarray) and dtype == jnp.uint32 and key.shape in ((2,), (4,)):
        return jax.random.wrap_key_data(jnp.asarray(key))
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise InputError(
            f"The first argument must be one random key, such as jax.random.key(0); got {type(key).__name__}."
        )
    return key


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def as_count(name: str, value: Any, limit: int, least: int = 1) -> Any:
    """None stays None. Floats such as 1e6 are welcome."""
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or float(value) % 1:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    check_limit(name, float(value), limit, "Ask for less.")
    return int(value)  # type: ignore[call-overload]


def as_positive(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, got {value!r}.")
    return None if value is None else float(value)


def as_work(memory: Any, mesh: Any = None) -> Work:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return Work.plan(as_count("memory (in bytes)", memory, MAX_MEMORY, _MIN_MEMORY), mesh)
