"""Summary statistics that run in NumPy on concrete values, and in JAX under a trace.

They take milliseconds to run but seconds to compile, for every new shape. Written once against
`namespace`, they cost the host no compilation and still trace.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxbridge._compute.trees import is_traced, under_trace
from jaxbridge._types import Array

T = TypeVar("T")


def namespace(*trees: object) -> ModuleType:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def epsilon() -> float:
    """Of JAX's working precision, whichever library holds the values now."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _widened(leaf: Array) -> Array:
    # NumPy sums along an axis term by term, which float32 cannot bear.
    return np.asarray(leaf, float if leaf.dtype.kind == "f" else None) if _is_array(leaf) else leaf


def _narrowed(leaf: Array) -> Array:
    leaf = np.asarray(leaf)
    return leaf.astype({"f": jnp.result_type(float), "i": np.dtype("i4")}.get(leaf.dtype.kind, leaf.dtype))


def summary(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def run(*args: object) -> T:
        if is_traced(args) or under_trace():
            with jax.default_matmul_precision("highest"):
                return function(*jax.tree.map(lambda x: jnp.asarray(x) if _is_array(x) else x, args))
        with np.errstate(all="ignore"):
            return jax.tree.map(_narrowed, function(*jax.tree.map(_widened, args)))

    return run


def log_sum_exp(x: Array) -> Array:
    xp = namespace(x)
    if xp is jnp:
        return jax.nn.logsumexp(x)
    top: np.ndarray = np.nan_to_num(x.max(), neginf=0)
    return np.log(np.exp(x - top).sum()) + top


def softmax(x: Array) -> Array:
    scaled = namespace(x).exp(x - x.max())
    return scaled / scaled.sum()


def largest(x: Array, count: int) -> Array:
    """The `count` largest along the last axis, in falling order."""
    return jax.lax.top_k(x, count)[0] if namespace(x) is jnp else np.sort(x)[..., : -count - 1 : -1]


def running_max(x: Array, axis: int) -> Array:
    return jax.lax.cummax(x, axis) if namespace(x) is jnp else np.maximum.accumulate(x, axis)


def sum_by(values: Array, owners: np.ndarray, count: int) -> Array:
    """For each of `count` owners, the sum of its columns."""
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values.T, owners, count).T
    return values @ sparse.csr_array(
        (np.ones(len(owners), values.dtype), (np.arange(len(owners)), owners)), (len(owners), count)
    )


def map_stacked(function: Callable[[T], Array], stacked: T) -> Array:
    """`vmap`, which on the host is a loop."""
    if namespace(stacked) is jnp:
        return jax.vmap(function)(stacked)
    leaves, structure = jax.tree.flatten(stacked)
    return np.stack([function(jax.tree.unflatten(structure, each)) for each in zip(*leaves, strict=True)])
