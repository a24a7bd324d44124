"""Stepping off the user's mesh. The library spreads its work itself, and only when given `mesh=`."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._tracing.state import under_trace

T = TypeVar("T")


@contextlib.contextmanager
def off_mesh() -> Iterator[None]:
    """Suspend `jax.set_mesh`. A trace must keep the mesh that it began under."""
    if jax.sharding.get_abstract_mesh().empty or under_trace():
        yield
        return
    with jax.set_mesh(None):
        yield


def gathered(value: T) -> T:
    """An array that lies on a mesh, brought to the host. Anything else stays as it is."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return value
    if len(value.devices()) == 1 and not hasattr(value.sharding, "mesh"):
        return value
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(np.array(jax.random.key_data(value)), impl=jax.random.key_impl(value))  # type: ignore[return-value]
    return np.array(value)  # type: ignore[return-value]
