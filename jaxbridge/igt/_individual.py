"""Each participant's own marginal likelihood, cross-checked without MCMC."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from numpyro.infer.hmc import hmc

import jaxbridge as jb
from jaxbridge._compute.progress import counter
from jaxbridge._compute.threads import side_by_side
from jaxbridge.igt._data import IGTData
from jaxbridge.igt._grid import GridDensity, evaluate_all
from jaxbridge.igt._likelihood import log_likelihood

_CHAINS, _WARMUP, _DRAWS = 4, 150, 500
_TOGETHER = 8  # participants whose chains are vmapped at once
_GOOD_MCSE = 0.005
_THIN = 8  # a mode-hopping chain can reject dozens of offers in a row where the grid is light


def _log_density(probits: jax.Array, person: IGTData) -> jax.Array:
    """Uniform priors on w, a and c are standard normal on the probit scale."""
    w, a, c = ndtr(probits)[:, None]
    return log_likelihood(w, a, c, person)[0] + norm.logpdf(probits).sum()


def _nuts(key: jax.Array, person: IGTData) -> jax.Array:
    init, step = hmc(lambda x: -_log_density(x, person))
    start_key, key = jax.random.split(key)
    options = {"step_size": 0.1, "dense_mass": True, "max_tree_depth": 5, "trajectory_length": None}
    state = init(jax.random.uniform(start_key, (3,), minval=-1), _WARMUP, rng_key=key, **options)
    return jax.lax.scan(lambda state, _: (state := step(state), state.z), state, length=_WARMUP + _DRAWS)[1][_WARMUP:]


def _mode_hopping(key: jax.Array, person: IGTData, grid: GridDensity) -> jax.Array:
    """Independence Metropolis chains from the grid's density, which no mode can hold."""
    draw_key, accept_key = jax.random.split(key)
    shape = (_THIN * 4 * (_WARMUP + _DRAWS), _CHAINS)
    points = jax.vmap(grid.sample)(jax.random.split(draw_key, shape[0] * shape[1]))
    weights = evaluate_all(lambda x: _log_density(x, person) - grid.log_prob(x), points)

    def step(current: jax.Array, offer: Any) -> Any:
        current = jnp.where(weights[offer[0]] + offer[1] > weights[current], offer[0], current)
        return current, current

    offers = jnp.arange(len(points)).reshape(shape)
    visited = jax.lax.scan(step, offers[0], (offers, jax.random.exponential(accept_key, shape)))[1]
    return points[visited[::_THIN][4 * _WARMUP :].T]


@jax.jit
def _first_pass(keys: jax.Array, people: IGTData) -> tuple[jb.Evidence, jb.Evidence]:
    def chains(key: jax.Array, person: IGTData) -> jax.Array:
        return jax.vmap(_nuts, (0, None))(jax.random.split(jax.random.fold_in(key, 0), _CHAINS), person)

    def estimate(member: Any) -> Any:
        key, person, draws = member
        grid = GridDensity.fit(functools.partial(_log_density, person=person), 36, 768)
        bridge = jb.bridge_sample(jax.random.fold_in(key, 1), jb.Posterior(_log_density, draws, args=(person,)))
        return bridge, jb.importance_sample(
            jax.random.fold_in(key, 2), _log_density, grid, args=(person,), n_proposals=2**16
        )

    return jax.lax.map(estimate, (keys, people, jax.vmap(chains)(keys, people)))


@jax.jit
def _second_pass(keys: jax.Array, people: IGTData) -> jb.Evidence:
    def estimate(member: Any) -> jb.Evidence:
        key, person = member
        grid = GridDensity.fit(functools.partial(_log_density, person=person), 47, 2048)
        posterior = jb.Posterior(_log_density, _mode_hopping(jax.random.fold_in(key, 3), person, grid), args=(person,))
        return jb.bridge_sample(jax.random.fold_in(key, 4), posterior, proposal=grid, n_proposals=2**17)

    return jax.lax.map(estimate, (keys, people))


def _in_chunks(
    run: Callable[..., Any], keys: jax.Array, people: IGTData, who: np.ndarray, width: int, title: str | None
) -> Any:
    chunks = np.resize(who, (-(-len(who) // width), width))  # the last is filled with repeats
    results = side_by_side(lambda chunk: run(keys[chunk], jax.tree.map(lambda x: x[chunk], people)), chunks)
    done = []
    with counter(bool(title), title or "", len(chunks), "chunks") as bar:
        for part in results:
            done.append(jax.device_get(part))
            bar.update(1)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(who)], *done)


def individual_evidence(key: jax.Array, data: IGTData, *, progress: bool = False) -> tuple[jb.Evidence, jb.Evidence]:
    """Each participant's marginal likelihood under uniform priors: by the bridge, and by importance sampling.

    NUTS can stay in one mode or on one ridge, so the bridge is checked against importance sampling from a
    grid. Where they disagree or the error is large, chains that hop between modes are bridged with a finer
    grid. A participant is unreliable only if that fails too.
    """
    keys, everyone = jax.random.split(key, data.n_subjects), np.arange(data.n_subjects)
    people = jax.tree.map(lambda x: np.asarray(x)[:, None], dataclasses.replace(data, subjects=(), notes=()))
    width = min(_TOGETHER, -(-data.n_subjects // 2))
    bridge, check = _in_chunks(_first_pass, keys, people, everyone, width, "NUTS and bridge" if progress else None)
    bridge = bridge.checked_against(check)
    if (again := np.flatnonzero(~bridge.reliable | ~(bridge.mcse < _GOOD_MCSE))).size:
        better = _in_chunks(_second_pass, keys, people, again, 1, "more effort" if progress else None)
        leaves = [np.array(leaf) for leaf in jax.tree.leaves(bridge)]
        for leaf, new in zip(leaves, jax.tree.leaves(better.checked_against(check[again])), strict=True):
            leaf[again] = new
        bridge = dataclasses.replace(jax.tree.unflatten(jax.tree.structure(bridge), leaves), method="warp3 or grid")
    return bridge.check(), check
