"""Mapping a function over many points in bounded memory, on one device or a mesh."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbridge._compute.threads import THREADS, side_by_side

T = TypeVar("T")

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

    def width(self, point_bytes: int) -> int:
        """How many points to take at once."""
        most = self.memory // max(point_bytes * (4 if self.differentiating else 1), 1)
        if self.platform == "cpu":
            most = min(most, max(_CPU_CHUNK_BYTES // max(point_bytes, 1), self.least_width), 4096)
        return max(most, 1)


def map_points(function: Callable[[jax.Array], T], count: int, point_bytes: int, work: Work) -> T:
    """Stack `function(i)` for i below `count`. Points get their randomness from i, never from the chunk."""
    devices = 1 if work.mesh is None else work.mesh.size
    steps = math.ceil(count / (work.width(point_bytes) * devices))
    width = devices * math.ceil(count / (steps * devices))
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


def in_blocks(block: Callable[[int, int, Work], T], count: int, work: Work, traced: bool) -> T:
    """Join `block(first, size, work)` over `count` points. On a CPU host, one block runs on each core."""
    if traced or work.mesh is not None or work.platform != "cpu":
        return block(0, count, work)
    size, shared = math.ceil(count / THREADS), dataclasses.replace(work, memory=work.memory // THREADS)
    parts = side_by_side(lambda first: jax.device_get(block(first, size, shared)), range(0, count, size))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def _bytes(variable: Var) -> int:
    aval = variable.aval
    return math.prod(getattr(aval, "shape", ())) * getattr(getattr(aval, "dtype", None), "itemsize", 8)


def footprint(jaxpr: Jaxpr, varying: int | None = None) -> int:
    """The peak bytes of live values that depend on the first `varying` inputs (by default, all).

    It ignores fusion, so it errs on the high side.
    """
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in eqn.invars if not isinstance(v, Literal)}
    live = {v: _bytes(v) if varying is not None else 0 for v in jaxpr.invars[:varying]}
    peak = total = sum(live.values())
    for index, eqn in enumerate(jaxpr.eqns):
        used = {v for v in eqn.invars if not isinstance(v, Literal) and v in live}
        if not used and varying is not None:
            continue
        live.update({v: _bytes(v) for v in eqn.outvars})
        total += sum(_bytes(v) for v in eqn.outvars)
        inner = max((footprint(sub) for sub in jaxprs_in_params(eqn.params)), default=0)
        peak = max(peak, total + inner)
        total -= sum(live.pop(v) for v in used.union(eqn.outvars) if last_use.get(v, index) == index)
    return int(peak)


def thin(draws: jax.Array, most: int) -> tuple[jax.Array, np.ndarray]:
    """Evenly spaced draws of each chain, about `most` in all, and their places in the joined chains."""
    chains, length = draws.shape[:2]
    stride = min(math.ceil(chains * length / most), length)
    places = length * np.arange(chains)[:, None] + np.arange(0, length, stride)
    return draws[:, ::stride], places.ravel()
