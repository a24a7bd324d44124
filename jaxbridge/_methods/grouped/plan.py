"""The grouped bridge's log ratios: each group is integrated by particles at every shared value."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.chunks import Work, in_blocks, map_points
from jaxbridge._compute.control import compiled
from jaxbridge._compute.trees import is_traced, pytree, static, under_trace
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._methods.grouped.mixture import DRAWS, Mixture, novelty
from jaxbridge._methods.grouped.particles import conditional_at, over_particles, particle_bytes
from jaxbridge._methods.interface import LOG_ZERO, NEGLIGIBLE, Ratios
from jaxbridge._methods.joint.normal import Defended

ROUND = 8  # particles at once; their count is a multiple of it


@pytree
class GroupedPlan:
    key: jax.Array
    shared: Defended
    mixture: Mixture
    draws: jax.Array  # the bridged draws, (chain, draw, parameter)
    novel: jax.Array  # for each group, the novelty that few of its draws exceed
    rounds: Any
    n_proposals: int = static()
    fixed_rounds: int | None = static()  # reverse mode needs the loop's length; the host avoids recompiling

    @property
    def evaluations_per_point(self) -> Any:
        return ROUND * self.rounds

    @property
    def block_size(self) -> int:
        return math.prod(self.draws.shape[:2]) + self.n_proposals

    def for_derivatives(self) -> "GroupedPlan":
        return dataclasses.replace(self, fixed_rounds=self.fixed_rounds or int(self.rounds))

    def proposed(self, i: jax.Array) -> jax.Array:
        """The shared parameters of the i-th point, if it is a proposal draw."""
        return self.shared.sample(jax.random.fold_in(jax.random.fold_in(self.key, i), 0))

    def survey(self, target: Target, work: Work) -> tuple[Ratios, jax.Array]:
        """The ratios, and each group's posterior mass where the draws are rare."""
        return _survey(self, target, True, work)

    def ratios(self, target: Target, work: Work) -> Ratios:
        return self.survey(target, work)[0]

    def more(self, key: jax.Array, target: Target, work: Work) -> tuple[Any, Any, Any]:
        ratios, _ = _survey(dataclasses.replace(self, key=key), target, False, work)
        return np.append(ratios.posterior, ratios.proposal)[None], ratios.n_nan, ratios.status

    def ratios_under(self, target: Target, inputs: Any, before: Ratios, work: Work) -> Ratios:
        old = jnp.append(before.posterior, before.proposal)
        usable = old > old.max() - NEGLIGIBLE
        log_l, _, near_nan, _ = _evaluate(self, target, inputs, True, usable, 0, self.block_size, work)
        log_l = jnp.where(usable, log_l, LOG_ZERO) if work.differentiating else log_l
        count, n_nan = before.posterior.size, near_nan.sum(dtype=jnp.int32)
        return Ratios(log_l[:count].reshape(before.posterior.shape), log_l[None, count:], n_nan, jnp.int32(0))


def _is_near(squared: jax.Array, size: int) -> jax.Array:
    return squared < (math.sqrt(size) + 3) ** 2


def _evaluate(
    plan: GroupedPlan, target: Target, inputs: Any, use_draws: Any, usable: Any, first: Any, count: int, work: Work
) -> Any:
    draws = plan.draws.reshape(-1, target.size)
    live, (safe_shared, safe_own) = target.with_inputs(inputs), target.separate(draws[0])
    size, groups = safe_own.shape

    def terms(shared: jax.Array, particle: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not work.differentiating:
            return live.group_terms(shared, particle)
        floor = target.group_terms(shared, safe_own)[1] - NEGLIGIBLE
        kept = zero_if_invalid(target.group_terms(shared, particle)[1])[0] > floor
        common, each = live.group_terms(shared, jnp.where(kept, particle, safe_own))
        return common, jnp.where(kept, each, LOG_ZERO)

    def point(i: jax.Array) -> Any:
        is_draw = use_draws & (i < len(draws))
        drawn, own = target.separate(draws[jnp.minimum(i, len(draws) - 1)])
        shared = jnp.where(is_draw, drawn, plan.proposed(i))
        if work.differentiating:
            shared = jnp.where(usable[i], shared, safe_shared)
        conditional, key = conditional_at(target, plan.mixture, shared, work), jax.random.fold_in(plan.key, i)

        def particle(number: jax.Array) -> Any:
            # At a posterior draw, the first particle is the draw's own.
            x = jnp.where(is_draw & (number == 0), own, conditional.sample(jax.random.fold_in(key, number + 1)))
            scored, (common, each) = conditional.score(x), terms(shared, x)
            each, invalid = zero_if_invalid(each)
            near = _is_near(scored.squared[DRAWS], size)
            return common, each - scored.log_g, novelty(scored) > plan.novel, invalid & near, invalid

        def add_round(number: Any, state: Any) -> Any:
            _, top, total, novel_total, near_nan, any_nan = state
            numbers = number * ROUND + jnp.arange(ROUND)
            common, log_w, is_novel, near, invalid = over_particles(particle, numbers, target, work)
            new_top = jax.lax.stop_gradient(jnp.maximum(top, log_w.max(0)))
            weight, decay = jnp.exp(log_w - new_top), jnp.exp(top - new_top)
            return (
                common[0],
                new_top,
                total * decay + weight.sum(0),
                novel_total * decay + (weight * is_novel).sum(0),
                near_nan | near.any(),
                any_nan | invalid.any(),
            )

        zero, no = jnp.zeros(groups), jnp.array(False)
        body = jax.checkpoint(add_round) if work.differentiating else add_round
        rounds = plan.fixed_rounds or plan.rounds
        state = jax.lax.fori_loop(0, rounds, body, (jnp.zeros(()), zero + LOG_ZERO, zero, zero, no, no))
        common, top, total, novel_total, near_nan, any_nan = state
        common, invalid = zero_if_invalid(common)
        log_l = common + jnp.sum(top + jnp.log(total / (ROUND * rounds))) - plan.shared.log_prob(shared)
        near = _is_near(jnp.sum(plan.shared.normal.whiten(shared) ** 2), len(shared))
        novel_share = jnp.round(255 * jnp.nan_to_num(novel_total / total)).astype(jnp.uint8)
        return log_l, novel_share, near & (near_nan | invalid), any_nan | invalid

    return map_points(lambda i: point(first + i), count, ROUND * particle_bytes(target), work)


@compiled("count", "work")
def _block(plan: GroupedPlan, target: Target, use_draws: Any, first: Any, count: int, work: Work) -> Any:
    return _evaluate(plan, target, target.inputs, use_draws, None, first, count, work)


def _survey(plan: GroupedPlan, target: Target, use_draws: bool, work: Work) -> tuple[Ratios, Any]:
    block, traced = functools.partial(_block, plan, target, use_draws), is_traced(plan, target) or under_trace()
    log_l, novel_share, near_nan, any_nan = in_blocks(block, plan.block_size, work, traced)
    count = math.prod(plan.draws.shape[:2])
    status = flag_if(any_nan.any() & ~near_nan.any(), Flag.NAN_IN_TAILS)
    ratios = Ratios(
        log_l[:count].reshape(plan.draws.shape[:2]), log_l[None, count:], near_nan.sum(dtype=np.int32), status
    )
    return ratios, novel_share[:count].sum(0, dtype=np.int32) / (255 * count)
