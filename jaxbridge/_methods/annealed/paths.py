"""The log ratios of paths that anneal between a base and the posterior (Crooks 2000; Neal 2005).

A path moves in the base's white coordinates z, with a momentum p. Each step refreshes p in part, rotates (z, p),
which is exact under the base, and kicks p by a share β of the gradient of log(q / g). The steps keep volume, so
the ratios are exact for any step size and any clipping of the kick, with no accept step.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxbridge._checks.draws import invalid_draws
from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._compute.threads import side_by_side
from jaxbridge._compute.trees import is_traced, pytree, static, under_trace
from jaxbridge._density.evaluate import value_and_score
from jaxbridge._density.target import Target
from jaxbridge._methods.bases import Base
from jaxbridge._methods.interface import Plan
from jaxbridge._methods.joint.plan import log_q_under, widened
from jaxbridge._solver.ratios import Block, Ratios
from jaxbridge._types import Array, Count, Key, Point, Points, Scalar, Truth

Ends = tuple[Float[Array, " path"], Bool[Array, " path"]]  # log ratios, and whether q was NaN

_FRICTION = 0.7  # near the damping at which a normal's oscillation relaxes fastest
_LARGEST_KICK = 2.0  # in SDs of a momentum; a funnel's neck would otherwise throw the path out
_BLOCK_PATHS = {"cpu": 128}  # pilots and the estimate share one program, compiled for this many paths
_ACCELERATOR_PATHS = 4096


class Schedule(NamedTuple):
    """Step t of `steps` has β = ((t - ½) / steps) ** power. None of them is compiled in."""

    steps: Count
    step_size: Scalar
    power: Scalar

    @classmethod
    def of(cls, steps: int, step_size: float, power: float) -> "Schedule":
        return cls(np.int32(steps), *(np.asarray(value, jnp.result_type(float)) for value in (step_size, power)))


def _walk(
    key: Key, base: Base, schedule: Schedule, target: Target, draw: Point, backward: Truth
) -> tuple[Point, Scalar]:
    """The path's end at the posterior, and its log ratio less log q there."""

    def noise(number: Count | int) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(key, number), (1, target.size), draw.dtype)

    def force(z: jax.Array) -> jax.Array:
        (x, _), pull_back = jax.vjp(base.from_white, z)
        return pull_back((value_and_score(target, x[0])[1][None], -jnp.ones(1, z.dtype)))[0]  # type: ignore[index]

    size, keep = schedule.step_size, jnp.exp(-_FRICTION * schedule.step_size)
    cos, sin = jnp.cos(size / 2), jnp.sin(size / 2)

    def step(t: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z, p, gained = state
        beta = ((jnp.where(backward, schedule.steps - 1 - t, t) + 0.5) / schedule.steps) ** schedule.power
        p = keep * p + jnp.sqrt(1 - keep**2) * noise(t + 2)
        z, p = cos * z + sin * p, cos * p - sin * z
        kick = jnp.clip(jnp.nan_to_num(size * beta * force(z)), -_LARGEST_KICK, _LARGEST_KICK)
        # Only kicks change the base's energy, and summing them alone keeps rounding out of the ratio.
        gained, p = gained + jnp.sum(kick * (p + kick / 2)), p + kick
        return cos * z + sin * p, cos * p - sin * z, gained

    white, at_draw = base.to_white(draw[None])
    start = jnp.where(backward, white, noise(0)), noise(1), jnp.zeros((), draw.dtype)
    z, _, gained = jax.lax.fori_loop(0, schedule.steps, step, start)
    end, at_end = base.from_white(z)
    return jnp.where(backward, draw, end[0]), jnp.where(backward, gained - at_draw[0], -gained - at_end[0])


def _ends(
    plan: "AnnealedPlan",
    target: Target,
    inputs: PyTree[Array],
    draws: Points,
    first: Count,
    n_back: Count,
    count: int,
    work: Work,
) -> Ends:
    """Paths `first` onwards. Those below `n_back` go backward from `draws`, which starts at the first one's."""

    def path(i: jax.Array) -> Ends:
        key, draw = jax.random.fold_in(plan.key, first + i), draws[jnp.minimum(i, len(draws) - 1)]
        x, rest = _walk(key, plan.base, plan.schedule, target, draw, first + i < n_back)
        log_q, was_nan = log_q_under(target, inputs, x, work)
        return jnp.where(jnp.isfinite(rest), log_q + rest, -jnp.inf), was_nan

    point_bytes = (target.program.gradient or target.program).point_bytes + 64 * target.size
    return map_points(path, count, point_bytes, widened(work, plan.base))


@compiled("count", "work")
def _block(
    plan: "AnnealedPlan", target: Target, draws: Points, first: Count, n_back: Count, count: int, work: Work
) -> Ends:
    return _ends(plan, target, target.inputs, draws, first, n_back, count, work)


@pytree
class AnnealedPlan(Plan):
    """One backward path from each of the draws `[:, skipped::stride]`, and `n_forward` paths from the base."""

    key: Key
    base: Base
    schedule: Schedule
    n_forward: int = static()
    skipped: int = static()
    stride: int = static()

    @property
    def block_size(self) -> int:
        return self.n_forward

    @property
    def evaluations_per_point(self) -> Count:
        return self.schedule.steps + 1

    def paths(self, target: Target, draws: Points, n_back: int, work: Work) -> Ends:
        """Backward from the first `n_back` of `draws`, and then the forward paths."""
        count, back = n_back + self.n_forward, np.int32(n_back)
        run = functools.partial(_block, dataclasses.replace(self, n_forward=0, skipped=0, stride=0), target.bare())
        if is_traced(self, target) or under_trace():
            return run(draws, np.int32(0), back, count, work)
        size = _BLOCK_PATHS.get(work.platform, _ACCELERATOR_PATHS) * (work.mesh.size if work.mesh else 1)

        def block(first: int) -> Ends:
            rows = np.minimum(first + np.arange(size), len(draws) - 1)
            return jax.device_get(run(np.asarray(draws)[rows], np.int32(first), back, size, work))

        parts = [block(0), *(side_by_side if work.mesh is None else map)(block, range(size, count, size))]
        return jax.tree.map(lambda *part: np.concatenate(part)[:count], *parts)

    def _starts(self, target: Target) -> tuple[Points, tuple[int, ...]]:
        draws = target.draws[:, self.skipped :: self.stride]
        return draws.reshape(-1, target.size), draws.shape[:2]

    def ratios(self, target: Target, work: Work) -> Ratios:
        draws, shape = self._starts(target)
        return _as_ratios(self.paths(target, draws, len(draws), work), shape)

    def more(self, key: Key, target: Target, work: Work) -> Block:
        log_l, was_nan = self.with_key(key).paths(target, target.draws[0, :1], 0, work)
        return Block(log_l[None], was_nan.sum(dtype=np.int32), 0)

    def ratios_under(self, target: Target, inputs: PyTree[Array], before: Ratios, work: Work) -> Ratios:
        """The paths keep their old steps, so only q at their ends changes."""
        draws, shape = self._starts(target)
        count = len(draws) + self.n_forward
        return _as_ratios(_ends(self, target, inputs, draws, np.int32(0), np.int32(len(draws)), count, work), shape)


def _as_ratios(ends: Ends, shape: tuple[int, ...]) -> Ratios:
    (log_l, was_nan), n_back = ends, math.prod(shape)
    back, forth = log_l[:n_back].reshape(shape), log_l[None, n_back:]
    return Ratios(back, forth, was_nan.sum(dtype=np.int32), invalid_draws((back == -np.inf).any()))
