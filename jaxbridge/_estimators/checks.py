"""Checks of the draws that every method shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._numerics import chains, stein
from jaxbridge._numerics.chunks import Work, map_points, thin
from jaxbridge._numerics.control import compiled, when
from jaxbridge._results.status import Flag, flag_if
from jaxbridge._target.target import Target, zero_if_invalid

MAX_RHAT = 1.1
_CHECKED_DRAWS = 4096
_PARAMETERS_AT_ONCE = 2048


class Probe(NamedTuple):
    """An evenly thinned set of draws, with log q and its gradient (None if it has none)."""

    draws: jax.Array
    log_q: jax.Array
    scores: Any


class Checks(NamedTuple):
    status: jax.Array
    rhat: jax.Array
    worst_ess: jax.Array
    time: jax.Array  # a typical autocorrelation time, among the probe's draws
    suspect: jax.Array
    n_nan: jax.Array
    magnitude: jax.Array  # of log q, which sets the rounding error


@compiled("most", "work")
def probe_draws(target: Target, most: int, work: Work) -> Probe:
    draws = thin(target.draws, most)[0]
    joined, gradient = draws.reshape(-1, target.size), target.program.gradient

    def evaluate(i: jax.Array) -> Any:
        if gradient is None:
            return target.log_q(joined[i]), None
        value, sites = gradient(target.unflatten(joined[i]), target.inputs)
        return value, jnp.concatenate([site.ravel() for site in sites])

    found = map_points(evaluate, len(joined), (gradient or target.program).point_bytes, work)
    return Probe(draws, *jax.tree.map(lambda x: x.reshape(*draws.shape[:2], *x.shape[1:]), found))


def _mixing(draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each parameter's autocorrelation time and R-hat."""
    if draws.shape[2] <= _PARAMETERS_AT_ONCE:
        return chains.autocorrelation_time(draws), chains.split_rhat(draws)
    return jax.lax.map(  # type: ignore[no-any-return]
        lambda x: (chains.autocorrelation_time(x), chains.split_rhat(x)),
        jnp.moveaxis(draws, 2, 0),
        batch_size=_PARAMETERS_AT_ONCE,
    )


@compiled()
def _diagnose(draws: jax.Array, probe: Probe, decisive: jax.Array) -> tuple[Checks, stein.Suspect | None]:
    times, rhats = _mixing(draws)
    log_q, invalid = zero_if_invalid(probe.log_q)
    rhat = jnp.maximum(jnp.max(rhats[decisive], initial=1), chains.split_rhat(log_q))
    sd = draws.std((0, 1))
    coarse = jnp.finfo(draws.dtype).eps * jnp.abs(draws.mean((0, 1))) > 0.1 * sd
    constant = (draws == draws[0, 0]).all((0, 1))
    status = (
        flag_if(~jnp.isfinite(draws).all() | constant.any() | ~jnp.isfinite(log_q).all(), Flag.INVALID_DRAWS)
        | flag_if(rhat > MAX_RHAT, Flag.CHAINS_DISAGREE)
        | flag_if(chains.is_stuck(draws), Flag.STUCK_DRAWS)
        | flag_if(chains.starts_cold(log_q), Flag.WARMUP_LEFT_IN)
        | flag_if((coarse & ~constant).any(), Flag.ROUNDING)
        | flag_if(probe.scores is None, Flag.UNCHECKED_DRAWS)
    )
    suspect = None
    if probe.scores is not None:
        tested, scores = (thin(x, _CHECKED_DRAWS)[0] for x in (probe.draws, probe.scores))
        suspect = stein.find_suspect(tested, scores, times * (tested.shape[1] / draws.shape[1]), decisive)
    time = jnp.maximum(times.mean() * (probe.draws.shape[1] / draws.shape[1]), 1)
    worst_ess = draws.shape[0] * draws.shape[1] / times.max()
    n_nan = invalid.sum(dtype=jnp.int32)
    return Checks(status, rhat, worst_ess, time, jnp.int32(-1), n_nan, jnp.abs(log_q).mean()), suspect


@compiled("work")
def _confirm(target: Target, probe: Probe, checks: Checks, suspect: stein.Suspect, work: Work) -> Checks:
    draws, log_q = (thin(x, _CHECKED_DRAWS)[0] for x in (probe.draws, probe.log_q))
    joined = draws.reshape(-1, target.size)

    def gap(i: jax.Array) -> jax.Array:
        return stein.acceptance_gap(lambda x: zero_if_invalid(target.log_q(x))[0], joined[i], log_q.ravel()[i], suspect)

    gaps = map_points(gap, len(joined), 2 * target.program.point_bytes, work)
    confirmed = stein.is_confirmed(gaps.reshape(log_q.shape))
    return checks._replace(
        status=checks.status | flag_if(confirmed, Flag.MISMATCH), suspect=jnp.where(confirmed, suspect.index, -1)
    )


def check_draws(target: Target, probe: Probe, decisive: np.ndarray, work: Work) -> Checks:
    """`decisive` indexes the parameters whose mixing the estimate rests on."""
    checks, suspect = _diagnose(target.draws, probe, decisive)
    if suspect is None:
        return checks  # type: ignore[no-any-return]
    return when(suspect.accused, lambda checks: _confirm(target, probe, checks, suspect, work), checks)  # type: ignore[no-any-return]
