"""Compilation and control flow that serve both on the host and under a trace."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._compute.trees import is_traced, under_transformation
from jaxbridge._types import Truth

State = TypeVar("State")

_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_VALUES = (jax.Array, jax.ShapeDtypeStruct, np.ndarray, np.generic, int, float)
_KEPT = 160  # compiled programs, of a megabyte or more each; an estimate uses between five and twenty


@functools.lru_cache(_KEPT)
def _jitted(
    function: Callable[..., State], static_names: tuple[str, ...], optimised: bool, signature: Hashable
) -> Callable[..., State]:
    """JAX keeps compiled code for as long as its function lives, so each `signature` gets a function that can die."""

    @functools.wraps(function)
    def precise(*args: object, **kwargs: object) -> State:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return jax.jit(precise, static_argnames=static_names, compiler_options=None if optimised else _UNOPTIMISED)


def compiled(
    *static_names: str, hasty: Callable[..., bool] | bool = False
) -> Callable[[Callable[..., State]], Callable[..., State]]:
    """`jax.jit` with full-precision products: accelerators otherwise round float32 to 8 or 11 bits.

    `hasty`, which may be a function of the arguments, marks work so slight that optimising it would take longer.
    """

    def decorate(function: Callable[..., State]) -> Callable[..., State]:
        @functools.wraps(function)
        def run(*args: object, **kwargs: object) -> State:
            # Only an outermost program can have options.
            slight = hasty and not under_transformation() and (hasty is True or hasty(*args))
            leaves, structure = jax.tree.flatten((args, kwargs))
            signature = structure, *(leaf for leaf in leaves if not isinstance(leaf, _VALUES))
            return _jitted(function, static_names, not slight, signature)(*args, **kwargs)

        return run

    return decorate


def repeat_while(going: Callable[[State], Truth], step: Callable[[State], State], state: State) -> State:
    """A while loop. On the host it is Python's, so a step that never runs is never compiled."""
    while not is_traced(more := going(state), state):
        if not more:
            return state
        state = step(state)
    return jax.lax.while_loop(going, step, state)


def when(condition: Truth, change: Callable[[State], State], state: State) -> State:
    """Apply `change` if `condition` holds. Unlike `lax.cond`, vmap skips it if no member needs it."""
    if not is_traced(condition):
        return change(state) if condition else state
    return jax.lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.zeros_like(pair[0]), change(pair[1])), (condition, state)
    )[1]


def map_steps(step: Callable[[jax.Array], State], items: jax.Array, traced: bool) -> State:
    """Stack `step(item)` for each item, one at a time and so in the memory of one."""
    if traced:
        return jax.lax.map(step, items)
    return jax.tree.map(lambda *parts: np.stack(parts), *(jax.device_get(step(item)) for item in items))
