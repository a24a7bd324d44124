"""The cost of an estimate as a count of operations, never by the clock, so that a key gives one answer.

An operation is one element of one array, in a vectorised program: about a nanosecond on one CPU core.
"""

import math

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxbridge._compute.chunks import Work
from jaxbridge._density.target import Target

COMPILATION = 4e8  # of a small program
_OPERATIONS_PER_SECOND = 5e8  # on two CPU cores, roughly; it serves only to warn of a long wait
_PRODUCTS_PER_OPERATION = 12  # a matrix product runs this much faster than elementwise code
_FREE = {"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice", "copy", "stop_gradient"}
_FUSED = 4  # elementwise steps that the compiler runs in one pass over memory
_LOOP_TURNS = 10  # a guess, for a loop whose length depends on the data
_OPAQUE_CALL = 200_000  # a guess, for a density outside JAX; it makes evaluations count as the sampler's do
_RANDOM_NUMBER = 6  # with the work of storing and summing it

# Where the sampler does not say: NUTS takes 15 to 63 gradients a draw on most models.
GRADIENTS_PER_DRAW = 31
_SAMPLER_STEP, _SAMPLER_PARAMETER = 10_000, 10  # what a step of NUTS costs beside its gradient
_WITH_WARMUP, _SAMPLER_COMPILATION = 1.5, 9e9


def _own_operations(eqn: JaxprEqn) -> float:
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.outvars, *eqn.invars)]
    if eqn.primitive.name.endswith("callback"):
        return _OPAQUE_CALL
    if eqn.primitive.name == "dot_general":
        # The sizes of an (i, k) by (k, j) product multiply to the square of its i j k products.
        return math.sqrt(math.prod(sizes)) / _PRODUCTS_PER_OPERATION + sizes[0]
    if eqn.primitive.name in ("cholesky", "lu", "eigh"):
        return sizes[0] ** 1.5 / _FUSED
    return 0 if eqn.primitive.name in _FREE else max(sizes, default=0) / _FUSED


def operations(jaxpr: Jaxpr) -> float:
    total = 0.0
    for eqn in jaxpr.eqns:
        inner = [operations(part) for part in jaxprs_in_params(eqn.params)]
        turns = eqn.params.get("length", _LOOP_TURNS if eqn.primitive.name == "while" else 1)
        total += turns * sum(inner) if inner else _own_operations(eqn)
    return total


def value_cost(target: Target) -> float:
    return operations(target.program.closed.jaxpr)


def gradient_cost(target: Target) -> float:
    return operations((target.program.gradient or target.program).closed.jaxpr)


def transport_cost(size: int, products: int) -> float:
    """Of making one point from random numbers, by a map with that many products."""
    return _RANDOM_NUMBER * size + products / _PRODUCTS_PER_OPERATION


def seconds_for(cost: float, work: Work) -> float:
    """Zero on an accelerator, whose speed is not known."""
    return cost / _OPERATIONS_PER_SECOND * (work.platform == "cpu")


def sampling_budget(target: Target, n_gradients: float) -> float:
    """What an estimate may cost, and still be quicker than the sampler that took `n_gradients` for its draws.

    Its warm-up counts too. Its compilation takes longer than ours, and the difference is part of the budget.
    """
    each = gradient_cost(target) + _SAMPLER_PARAMETER * target.size + _SAMPLER_STEP
    return _WITH_WARMUP * n_gradients * each + _SAMPLER_COMPILATION
