"""An importance density for one participant's three probit parameters, built on a grid without MCMC."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

_REACH = 4.5  # the prior is a standard normal; its share of the mixture covers what lies beyond
_SPLIT = 4  # a refined cell has so many parts a side
_PRIOR_SHARE, _COARSE_SHARE = 0.05, 0.2
_CHUNK = 512


def evaluate_all(log_density: Callable[[jax.Array], jax.Array], points: jax.Array) -> jax.Array:
    chunks = jnp.pad(points, ((0, -len(points) % _CHUNK), (0, 0))).reshape(-1, _CHUNK, 3)
    return jax.lax.map(jax.vmap(log_density), chunks).ravel()[: len(points)]


def _corner(index: Any, side: int) -> jax.Array:
    return jnp.stack(jnp.unravel_index(index, (side,) * 3), axis=-1)


def _blurred(log_values: jax.Array) -> jax.Array:
    """Each cell's mass with a share of its best neighbour's: a thin ridge can pass between two centres."""
    window = (1,) * (log_values.ndim - 3) + (3, 3, 3)
    nearby = jax.lax.reduce_window(log_values, -jnp.inf, jax.lax.max, window, (1,) * log_values.ndim, "SAME")
    return jax.nn.softmax(jnp.logaddexp(log_values, nearby - 2.5).ravel())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GridDensity:
    """A mixture of the prior, of coarse cells, and of the heaviest cells split finely."""

    edges: jax.Array  # the cumulative probabilities of the coarse cells, then of the fine ones
    refined: jax.Array  # the coarse cells that are split
    slot: jax.Array  # for each coarse cell, its place in `refined`, or -1
    side: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def fit(cls, log_density: Callable[[jax.Array], jax.Array], side: int, n_refined: int) -> "GridDensity":
        def values(corners: jax.Array, per_side: int) -> jax.Array:
            return evaluate_all(log_density, (corners.reshape(-1, 3) + 0.5) * (2 * _REACH / per_side) - _REACH)

        coarse = values(_corner(jnp.arange(side**3), side), side).reshape(side, side, side)
        refined = jax.lax.top_k(_blurred(coarse), n_refined)[1]
        parts = _SPLIT * _corner(refined, side)[:, None] + _corner(jnp.arange(_SPLIT**3), _SPLIT)
        fine = values(parts, side * _SPLIT).reshape(n_refined, _SPLIT, _SPLIT, _SPLIT)
        # Tempering spreads the coarse share over lesser modes and tails.
        mass = jnp.append(_COARSE_SHARE * _blurred(0.6 * coarse), (1 - _COARSE_SHARE) * _blurred(fine))
        edges = jax.lax.cummax(jnp.cumsum(jnp.append(0, mass)))
        return cls(edges / edges[-1], refined, jnp.full(side**3, -1).at[refined].set(jnp.arange(n_refined)), side)

    def sample(self, key: jax.Array) -> jax.Array:
        uniform = jax.random.uniform(key, (5,), minval=1e-7)
        cell = jnp.searchsorted(self.edges, uniform[3], side="right") - 1
        slot, part = jnp.divmod(jnp.maximum(cell - self.side**3, 0), _SPLIT**3)
        fine = _corner(self.refined[slot], self.side) + (_corner(part, _SPLIT) + uniform[:3]) / _SPLIT
        position = jnp.where(cell < self.side**3, _corner(cell, self.side) + uniform[:3], fine)
        return jnp.where(uniform[4] < _PRIOR_SHARE, norm.ppf(uniform[:3]), position * (2 * _REACH / self.side) - _REACH)

    def log_prob(self, x: jax.Array) -> jax.Array:
        width = 2 * _REACH / self.side
        corner, part = jnp.divmod(jnp.floor((x + _REACH) / width * _SPLIT).astype(int), _SPLIT)
        cell = jnp.ravel_multi_index(tuple(corner), (self.side,) * 3, mode="clip")
        fine = (
            self.side**3 + self.slot[cell] * _SPLIT**3 + jnp.ravel_multi_index(tuple(part), (_SPLIT,) * 3, mode="clip")
        )
        mass = self.edges[cell + 1] - self.edges[cell]
        mass += jnp.where(self.slot[cell] >= 0, _SPLIT**3 * (self.edges[fine + 1] - self.edges[fine]), 0)
        on_grid = jnp.where(jnp.all(jnp.abs(x) < _REACH), mass / width**3, 0)
        return jnp.logaddexp(jnp.log((1 - _PRIOR_SHARE) * on_grid), np.log(_PRIOR_SHARE).item() + norm.logpdf(x).sum())
