"""The density and its gradient at many points, through one compiled program."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._compute.threads import side_by_side
from jaxbridge._compute.trees import is_traced, under_trace
from jaxbridge._density.target import Target
from jaxbridge._types import Array, Point, Points, Scalar

Values = tuple[Float[Array, " point"], Points | None]

_BLOCK_VALUES = 2**21  # numbers sent to the device at once
_BLOCK_POINTS = {"cpu": 128}  # a short block wastes little on a few points; an accelerator needs a long one
_ACCELERATOR_POINTS = 4096


def value_and_score(target: Target, x: Point) -> tuple[Scalar, Point | None]:
    """log q and its gradient at one point. The gradient is None if the density has none."""
    if (gradient := target.program.gradient) is None:
        return target.log_q(x), None
    value, sites = gradient(target.unflatten(x), target.inputs)
    return value, jnp.concatenate([site.ravel() for site in sites])


@compiled("work")
def _at_each(target: Target, points: jax.Array, work: Work) -> Values:
    point_bytes = (target.program.gradient or target.program).point_bytes
    return map_points(lambda i: value_and_score(target, points[i]), len(points), point_bytes, work)


def evaluate_at(target: Target, points: Points, work: Work) -> Values:
    """`value_and_score` at each point. On the host any number of points takes the same compiled program."""
    target = target.bare()
    if is_traced(target, points) or under_trace():
        return _at_each(target, points, work)
    points = np.asarray(points, target.draws.dtype)
    devices = work.mesh.size if work.mesh else 1
    size = devices * max(min(_BLOCK_VALUES // target.size, _BLOCK_POINTS.get(work.platform, _ACCELERATOR_POINTS)), 1)
    target = jax.device_put(target) if work.mesh is None else target

    def block(number: int) -> Values:
        rows = np.minimum(number * size + np.arange(size), len(points) - 1)
        return jax.device_get(_at_each(target, points[rows], work))

    first, others = block(0), range(1, math.ceil(len(points) / size))
    rest = (side_by_side if work.mesh is None else map)(block, others)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], first, *rest)
