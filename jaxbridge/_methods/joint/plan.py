"""The log ratios of one proposal for all parameters, or of one for each fold."""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxbridge._checks.draws import invalid_draws
from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import is_traced, pytree, static, under_trace
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._methods.bases import Base
from jaxbridge._methods.interface import LOG_ZERO, NEGLIGIBLE, Plan, Proposal
from jaxbridge._methods.joint.custom import sample_and_log_prob
from jaxbridge._methods.joint.on_host import Found, fold_on_host
from jaxbridge._solver.ratios import Ratios
from jaxbridge._types import Array, Key

_LARGE_MAP = 2**15  # products; from here on, reading a base's matrices for few points at a time is the main cost
_POINTS_FOR_PRODUCTS = 64


def widened(work: Work, base: Base) -> Work:
    return dataclasses.replace(work, least_width=_POINTS_FOR_PRODUCTS) if base.products > _LARGE_MAP else work


class Densities(NamedTuple):
    log_q: Float[Array, "*point"]
    log_g: Float[Array, "*point"]
    was_nan: Bool[Array, "*point"]


@pytree
class JointPlan(Plan):
    key: Key
    proposals: Proposal | Base  # stacked, one for each fold
    given: jax.Array | None  # the user's own proposal draws
    folds: int = static()
    per_fold: int = static()
    skipped: int = static()  # draws at the start of each chain that only fit, or serve pilots
    warp: bool = static()

    @property
    def evaluations_per_point(self) -> int:
        return 1 + self.warp

    @property
    def block_size(self) -> int:
        return self.folds * self.per_fold

    def ratios(self, target: Target, work: Work) -> Ratios:
        traced = is_traced(self, target) or under_trace()
        if traced or work.mesh or work.platform != "cpu" or not hasattr(self.proposals, "from_white"):
            return _ratios(self, target, work)
        with np.errstate(all="ignore"):
            return as_ratios(*_evaluate_on_host(self, target, work))

    def ratios_under(self, target: Target, inputs: PyTree[Array], before: Ratios, work: Work) -> Ratios:
        return as_ratios(*evaluate(self, target, inputs, work))


def log_q_under(target: Target, inputs: PyTree[Array], x: jax.Array, work: Work) -> tuple[jax.Array, jax.Array]:
    """log q at other inputs, and whether it was NaN. For derivatives, a point without mass is kept out of them."""
    if not work.differentiating:
        return zero_if_invalid(target.with_inputs(inputs).log_q(x))
    safe = target.draws[0, -1]
    usable = zero_if_invalid(target.log_q(x))[0] > target.log_q(safe) - NEGLIGIBLE - 5 * target.size
    value = target.with_inputs(inputs).log_q(jnp.where(usable, x, safe))
    return jnp.where(usable, value, LOG_ZERO), jnp.array(False)


def evaluate(plan: JointPlan, target: Target, inputs: PyTree[Array], work: Work) -> tuple[Densities, Densities]:
    """At the posterior draws, and at the proposal draws."""
    draws = target.draws[:, plan.skipped :]
    joined = draws.reshape(-1, target.size)
    block = math.ceil(len(joined) / plan.folds)
    point_bytes = plan.evaluations_per_point * target.program.point_bytes + 64 * target.size

    def fold(item: tuple[Proposal | Base, jax.Array]) -> tuple[Densities, Densities]:
        proposal, number = item
        base = cast(Base, proposal) if hasattr(proposal, "from_white") else None

        def densities(x: jax.Array, z: jax.Array | None, log_g: jax.Array) -> Densities:
            if base is None or z is None or not plan.warp:
                value, invalid = log_q_under(target, inputs, x, work)
                return Densities(value, log_g, invalid)
            image, at_image = base.mirror(x[None], z)
            values, invalid = jax.vmap(lambda point: log_q_under(target, inputs, point, work))(jnp.stack([x, image[0]]))
            return Densities(
                jnp.logaddexp(values[0], values[1] + (log_g - at_image[0])) - math.log(2), log_g, invalid.any()
            )

        def at(x: jax.Array) -> Densities:
            if base is None:
                return densities(x, None, cast(Proposal, proposal).log_prob(x))
            z, log_g = base.to_white(x[None])
            return densities(x, z, log_g[0])

        def at_draw(i: jax.Array) -> Densities:
            return at(joined[jnp.minimum(number * block + i, len(joined) - 1)])

        def at_proposal(i: jax.Array) -> Densities:
            if plan.given is not None:
                return at(plan.given[i])
            key = jax.random.fold_in(plan.key, i * plan.folds + number)
            if base is None:
                x, log_g = sample_and_log_prob(cast(Proposal, proposal), key)
                return densities(x, None, log_g)
            x, log_g = base.from_white(z := jax.random.normal(key, (1, target.size), joined.dtype))
            return densities(x[0], z, log_g[0])

        wide = work if base is None else widened(work, base)
        return map_points(at_draw, block, point_bytes, wide), map_points(at_proposal, plan.per_fold, point_bytes, wide)

    first, second = jax.lax.map(fold, (plan.proposals, jnp.arange(plan.folds)))
    return jax.tree.map(lambda x: x.ravel()[: len(joined)].reshape(draws.shape[:2]), first), second


def _evaluate_on_host(plan: JointPlan, target: Target, work: Work) -> tuple[Densities, Densities]:
    draws, bases = np.asarray(target.draws)[:, plan.skipped :], jax.device_get(plan.proposals)
    joined, numbers = draws.reshape(-1, target.size), plan.folds * np.arange(plan.per_fold, dtype=np.int32)
    block = math.ceil(len(joined) / plan.folds)

    def fold(number: int) -> tuple[Found, Found]:
        own = joined[np.minimum(number * block + np.arange(block), len(joined) - 1)]
        base = jax.tree.map(lambda leaf: leaf[number], bases)
        return fold_on_host(plan.key, base, plan.warp, own, numbers + number, target, work)

    first, second = jax.tree.map(lambda *parts: np.stack(parts), *map(fold, range(plan.folds)))
    return Densities(*(x.ravel()[: len(joined)].reshape(draws.shape[:2]) for x in first)), Densities(*second)


def as_ratios(first: Densities, second: Densities) -> Ratios:
    (q1, g1, nan1), (q2, g2, nan2) = first, second
    n_nan = (nan1.sum() + nan2.sum()).astype(np.int32)
    return Ratios(q1 - g1, q2 - g2, n_nan, invalid_draws((q1 == -jnp.inf).any()))


@compiled("work")
def _ratios(plan: JointPlan, target: Target, work: Work) -> Ratios:
    return as_ratios(*evaluate(plan, target, target.inputs, work))


@compiled("work")
def both_densities(plan: JointPlan, target: Target, work: Work) -> tuple[Densities, Densities]:
    return evaluate(plan, target, target.inputs, work)
