"""Mapping a function over many points in bounded memory, on one device or a mesh."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from jaxbridge._compute.threads import THREADS, side_by_side
from jaxbridge._tracing.state import lacks_values
from jaxbridge._types import Array

T = TypeVar("T")
Numbers = Int[Array, " point"]

DEFAULT_MEMORY = 2**30
_CPU_CHUNK_BYTES = 2**22  # a CPU is quickest on what stays in cache; an accelerator wants all it can get
_AXIS = "points"


@dataclasses.dataclass(frozen=True)
class Work:
    """Where and in what pieces to compute. It changes no result beyond rounding."""

    memory: int = DEFAULT_MEMORY
    mesh: Mesh | None = None
    platform: str = "cpu"
    differentiating: bool = False
    least_width: int = 1  # points at once, memory allowing, even if they spill the cache

    @classmethod
    def plan(cls, memory: int, mesh: Mesh | None) -> "Work":
        if mesh is not None:
            # One automatic axis: lax.map refuses the explicit ones that jax.make_mesh gives.
            return cls(memory, Mesh(mesh.devices.ravel(), (_AXIS,)), mesh.devices.flat[0].platform)
        device = jax.default_device.value
        return cls(memory, None, getattr(device, "platform", device) or jax.default_backend())

    @property
    def threads(self) -> int:
        """XLA spreads a program over an accelerator or a mesh, but hardly over the cores of a CPU."""
        return THREADS if self.platform == "cpu" and self.mesh is None else 1

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def width(self, point_bytes: int) -> int:
        """How many points to take at once."""
        most = self.memory // max(point_bytes * (4 if self.differentiating else 1), 1)
        if self.platform == "cpu":
            most = min(most, max(_CPU_CHUNK_BYTES // max(point_bytes, 1), self.least_width), 4096)
        return max(most, 1)


def map_points(function: Callable[[jax.Array], T], count: int, point_bytes: int, work: Work) -> T:
    """Stack `function(i)` for i below `count`. Points get their randomness from i, never from the chunk."""
    width = work.devices * even_size(math.ceil(count / work.devices), work.width(point_bytes))
    steps = math.ceil(count / width)
    chunk = jax.checkpoint(jax.vmap(function)) if work.differentiating else jax.vmap(function)

    def placed(x: jax.Array, *axes: str) -> jax.Array:
        if work.mesh is None:
            return x
        return jax.lax.with_sharding_constraint(x, NamedSharding(work.mesh, PartitionSpec(*axes)))

    def step(start: jax.Array) -> T:
        # The last chunk repeats a point, so that there is one shape to compile.
        return jax.tree.map(placed, chunk(placed(jnp.minimum(start + jnp.arange(width), count - 1), _AXIS)))

    stacked = jax.lax.map(step, width * jnp.arange(steps))
    return jax.tree.map(lambda x: placed(x.reshape(steps * width, *x.shape[2:])[:count]), stacked)


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal blocks, of at most `most` points, that hold `count`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def in_blocks(
    block: Callable[[Numbers], T], count: int, size: int, work: Work, inputs: object, *, bounded: bool = False
) -> T:
    """Join `block(numbers)` over the numbers below `count`. The last block repeats one, so all have one shape.

    With concrete `inputs`, the blocks run side by side. `bounded` says that a block limits its own memory, so that a
    trace can take all points as one.
    """
    if lacks_values(inputs):
        if bounded or size >= count:
            return block(jnp.arange(count, dtype=np.int32))
        numbers = jnp.minimum(jnp.arange(size * math.ceil(count / size), dtype=np.int32), count - 1)
        stacked = jax.lax.map(jax.checkpoint(block) if work.differentiating else block, numbers.reshape(-1, size))
        return jax.tree.map(lambda x: x.reshape(len(numbers), *x.shape[2:])[:count], stacked)

    def run(first: int) -> T:
        with np.errstate(all="ignore"):
            return jax.device_get(block(np.minimum(np.arange(first, first + size, dtype=np.int32), count - 1)))

    parts = (side_by_side if work.threads > 1 and count > size else map)(run, range(0, count, size))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def thin(draws: jax.Array, most: int) -> tuple[jax.Array, np.ndarray]:
    """Evenly spaced draws of each chain, about `most` in all, and their places in the joined chains."""
    chains, length = draws.shape[:2]
    stride = min(math.ceil(chains * length / most), length)
    places = length * np.arange(chains)[:, None] + np.arange(0, length, stride)
    return draws[:, ::stride], places.ravel()
