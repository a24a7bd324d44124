"""A base's densities in NumPy, for a call on a CPU outside any trace.

The compiled form takes longer to compile than this takes to run, and its shapes follow the base's structure, so
new data would compile it again. Both give the same points, since the noise comes from the same keys.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int

from jaxbridge._compute.chunks import Work
from jaxbridge._compute.control import compiled
from jaxbridge._compute.threads import side_by_side
from jaxbridge._density.evaluate import block_size, evaluate_at
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._methods.bases import Base
from jaxbridge._methods.cost import COMPILATION, gradient_cost
from jaxbridge._types import Array, Key, PerPoint, Points

Numbers = Int[Array, " point"]
Found = tuple[PerPoint, PerPoint, PerPoint]  # log q, log g, and whether q was NaN

_ROWS_FOR_PRODUCTS, _MOST_VALUES = 256, 2**22  # fewer points at once would mostly wait for a base's matrices
_EVALUATIONS_PER_DRAW = 18  # of Warp-III at the default number of proposal draws


@compiled("size")
def white_noise(key: Key, numbers: Numbers, size: int) -> jax.Array:
    return jax.vmap(lambda number: jax.random.normal(jax.random.fold_in(key, number), (size,)))(numbers)


def _in_blocks(block: Callable[[Numbers], Found], count: int, rows: int) -> Found:
    def quietly(first: int) -> Found:
        with np.errstate(all="ignore"):
            return block(np.arange(first, min(first + rows, count), dtype=np.int32))

    parts = quietly(0), *side_by_side(quietly, range(rows, count, rows))
    return jax.tree.map(lambda *part: np.concatenate(part), *parts)


def fold_on_host(
    key: Key, base: Base, warp: bool, draws: Points, numbers: Numbers, target: Target, work: Work
) -> tuple[Found, Found]:
    """At `draws`, and at the proposal draws with these `numbers`."""
    block = block_size(target, work)
    rows = block * max(min(_ROWS_FOR_PRODUCTS, _MOST_VALUES // target.size) // block, 1)
    evaluations = _EVALUATIONS_PER_DRAW * math.prod(target.draws.shape[:2])
    # The program that checked the draws also serves here, unless its needless gradients cost more than another.
    scores, bare = gradient_cost(target) * evaluations < COMPILATION, target.bare()

    def densities(x: Points, z: Points, log_g: PerPoint) -> Found:
        if not warp:
            log_q, was_nan = zero_if_invalid(evaluate_at(bare, x, work, scores)[0])
            return log_q, log_g, was_nan
        image, at_image = base.mirror(x, z)
        log_q, was_nan = zero_if_invalid(evaluate_at(bare, np.concatenate([x, image]), work, scores)[0].reshape(2, -1))
        return np.logaddexp(log_q[0], log_q[1] + (log_g - at_image)) - math.log(2), log_g, was_nan.any(0)

    def at_draws(places: Numbers) -> Found:
        return densities(draws[places], *base.to_white(draws[places]))

    def at_proposals(places: Numbers) -> Found:
        z = np.asarray(white_noise(key, np.resize(numbers[places], rows), target.size))[: len(places)]
        x, log_g = base.from_white(z)
        return densities(x, z, log_g)

    return _in_blocks(at_draws, len(draws), rows), _in_blocks(at_proposals, len(numbers), rows)
