"""The log ratios of one proposal for all parameters, or of one for each fold."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from jaxbridge._checks.draws import invalid_draws
from jaxbridge._compute.chunks import Work, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import pytree, static
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._methods.interface import LOG_ZERO, NEGLIGIBLE, Plan, Proposal
from jaxbridge._methods.joint.custom import sample_and_log_prob
from jaxbridge._solver.ratios import Ratios
from jaxbridge._types import Array, Key


class Densities(NamedTuple):
    log_q: Float[jax.Array, "*point"]
    log_g: Float[jax.Array, "*point"]
    was_nan: Bool[jax.Array, "*point"]


@pytree
class JointPlan(Plan):
    key: Key
    proposals: Proposal  # stacked, one for each fold
    given: jax.Array | None  # the user's own proposal draws
    folds: int = static()
    per_fold: int = static()
    skipped: int = static()  # draws at the start of each chain that only fit
    warp: bool = static()

    @property
    def evaluations_per_point(self) -> int:
        return 1 + self.warp

    @property
    def block_size(self) -> int:
        return self.folds * self.per_fold

    def ratios(self, target: Target, work: Work) -> Ratios:
        return _ratios(self, target, work)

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

    def fold(item: tuple[Proposal, jax.Array]) -> tuple[Densities, Densities]:
        proposal, number = item

        def log_q(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            if not plan.warp:
                return log_q_under(target, inputs, x, work)
            pair = jnp.stack([x, 2 * proposal.mean - x])
            values, invalid = jax.vmap(lambda point: log_q_under(target, inputs, point, work))(pair)
            return jnp.logaddexp(values[0], values[1]) - math.log(2), invalid.any()

        def at_draw(i: jax.Array) -> Densities:
            x = joined[jnp.minimum(number * block + i, len(joined) - 1)]
            value, invalid = log_q(x)
            return Densities(value, proposal.log_prob(x), invalid)

        def at_proposal(i: jax.Array) -> Densities:
            if plan.given is None:
                x, log_g = sample_and_log_prob(proposal, jax.random.fold_in(plan.key, i * plan.folds + number))
            else:
                x, log_g = plan.given[i], proposal.log_prob(plan.given[i])
            value, invalid = log_q(x)
            return Densities(value, log_g, invalid)

        return map_points(at_draw, block, point_bytes, work), map_points(at_proposal, plan.per_fold, point_bytes, work)

    first, second = jax.lax.map(fold, (plan.proposals, jnp.arange(plan.folds)))
    return jax.tree.map(lambda x: x.ravel()[: len(joined)].reshape(draws.shape[:2]), first), second


def as_ratios(first: Densities, second: Densities) -> Ratios:
    (q1, g1, nan1), (q2, g2, nan2) = first, second
    n_nan = (nan1.sum() + nan2.sum()).astype(jnp.int32)
    return Ratios(q1 - g1, q2 - g2, n_nan, invalid_draws((q1 == -jnp.inf).any()))


@compiled("work")
def _ratios(plan: JointPlan, target: Target, work: Work) -> Ratios:
    return as_ratios(*evaluate(plan, target, target.inputs, work))


@compiled("work")
def both_densities(plan: JointPlan, target: Target, work: Work) -> tuple[Densities, Densities]:
    return evaluate(plan, target, target.inputs, work)
