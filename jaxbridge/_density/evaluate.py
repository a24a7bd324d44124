"""The density and its gradient at many points, through one compiled program."""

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
_CPU_BLOCK_BYTES = 2**22  # of live values; enough work to outweigh the call, and little to waste on a few points
_FEWEST_POINTS, _MOST_POINTS = 32, 4096  # the search for modes asks for the fewest, many times


def value_and_score(target: Target, x: Point) -> tuple[Scalar, Point | None]:
    """log q and its gradient at one point. The gradient is None if the density has none."""
    if (gradient := target.program.gradient) is None:
        return target.log_q(x), None
    value, sites = gradient(target.unflatten(x), target.inputs)
    return value, jnp.concatenate([site.ravel() for site in sites])


@compiled("work", "scores")
def _at_each(target: Target, points: jax.Array, work: Work, scores: bool) -> Values:
    def at(i: jax.Array) -> tuple[Scalar, Point | None]:
        return value_and_score(target, points[i]) if scores else (target.log_q(points[i]), None)

    program = (scores and target.program.gradient) or target.program
    return map_points(at, len(points), program.point_bytes, work)


def block_size(target: Target, work: Work) -> int:
    """The points that one call from the host takes."""
    cheap = _CPU_BLOCK_BYTES // (target.program.point_bytes + 64 * target.size)
    wanted = min(max(cheap, _FEWEST_POINTS), _MOST_POINTS) if work.platform == "cpu" else _MOST_POINTS
    return (work.mesh.size if work.mesh else 1) * max(min(_BLOCK_VALUES // target.size, wanted), 1)


def evaluate_at(target: Target, points: Points, work: Work, scores: bool = True) -> Values:
    """`value_and_score` at each point. On the host any number of points takes the same compiled program."""
    target, scores = target.bare(), scores and target.program.gradient is not None
    if is_traced(target, points) or under_trace():
        return _at_each(target, points, work, scores)
    points, size = np.asarray(points, target.draws.dtype), block_size(target, work)
    target = jax.device_put(target) if work.mesh is None else target

    def block(first: int) -> Values:
        rows = (
            slice(first, first + size) if first + size <= len(points) else np.arange(first, first + size) % len(points)
        )
        return jax.device_get(_at_each(target, points[rows], work, scores))

    others = range(size, len(points), size)
    parts = block(0), *(side_by_side if work.mesh is None and len(others) > 1 else map)(block, others)
    return jax.tree.map(lambda *part: np.concatenate(part)[: len(points)], *parts)
