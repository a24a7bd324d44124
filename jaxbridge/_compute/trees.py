"""Pytree helpers."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A dataclass field that is part of the pytree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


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
