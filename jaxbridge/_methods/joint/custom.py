"""A user's own proposal, checked and given the shapes that the estimators expect."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._compute.trees import pytree, static
from jaxbridge._errors import InputError


@pytree
class Custom:
    inner: Any
    shape: tuple[int, ...] = static()

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.asarray(self.inner.sample(key), float).ravel()

    def log_prob(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.inner.log_prob(x.reshape(self.shape))).astype(float)


def require_proposal(proposal: Any) -> None:
    arrays = all(isinstance(x, jax.Array | np.ndarray | np.number | float | int) for x in jax.tree.leaves(proposal))
    if not (arrays and hasattr(proposal, "sample") and hasattr(proposal, "log_prob")):
        raise InputError(
            "A proposal must be a pytree of arrays with sample(key) and log_prob(x), such as a NumPyro "
            f"distribution; got {type(proposal).__name__}."
        )


def as_proposal(proposal: Any, size: int) -> Custom:
    require_proposal(proposal)
    shape = jax.eval_shape(proposal.sample, jax.random.key(0)).shape
    if shape != (size,) and (shape, size) != ((), 1):
        raise InputError(
            f"The proposal must sample the flat, unconstrained vector: expected shape ({size},), got {shape}."
        )
    return Custom(proposal, shape)


def is_fitted_to(proposal: Custom, draws: jax.Array) -> Any:
    """Whether the proposal's mean is a thousand times nearer to the draws' than chance puts it."""
    try:
        mean = proposal.inner.mean
    except (AttributeError, NotImplementedError):
        return False
    if callable(mean) or np.size(mean) != draws.shape[-1]:
        return False
    gap = jnp.abs((draws - jnp.ravel(mean)).mean((0, 1)))
    return jnp.all(gap < 1e-3 * draws.std((0, 1)) / np.sqrt(draws[..., 0].size))


def sample_and_log_prob(proposal: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    if hasattr(proposal, "sample_and_log_prob"):
        return proposal.sample_and_log_prob(key)
    x = proposal.sample(key)
    return x, proposal.log_prob(x)
