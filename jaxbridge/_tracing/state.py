"""Whether values can be had, or are being traced."""

from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxbridge._types import Array, Truth

T = TypeVar("T")


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace() -> bool:
    """Whether operations are being staged out, as inside `jit`, even those on concrete values."""
    return is_traced(jax.lax.add(np.int32(0), np.int32(0)))


def lacks_values(*trees: object) -> bool:
    """Whether work on these arrays would be traced, and not done."""
    return is_traced(*trees) or under_trace()


def under_transformation() -> bool:
    """Whether any of JAX's transformations is at work, `grad` and `vmap` among them."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def surely(condition: Truth | Array) -> bool:
    """Whether every element is known to hold. Under a trace it may not be, and then a status has to say it."""
    return not is_traced(condition) and bool(np.all(condition))


def hold(leaf: T) -> T:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
