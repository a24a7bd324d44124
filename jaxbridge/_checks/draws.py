"""Checks of the draws that every method shares."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._checks.flags import Flag, flag_if
from jaxbridge._compute.arrays import epsilon, namespace, summary
from jaxbridge._compute.chunks import Work, map_points, thin
from jaxbridge._compute.control import compiled, when
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.target import Target, zero_if_invalid
from jaxbridge._statistics import chains, stein

MAX_RHAT = 1.1
_MAX_SHARED_RHAT = 1.3  # from MAX_RHAT up to this, the grouped bridge does without the draws
_CHECKED_DRAWS = 4096
_VALUES_AT_ONCE = 2**22


class Probe(NamedTuple):
    """An evenly thinned set of draws, with log q and its gradient (None if it has none)."""

    draws: jax.Array
    log_q: jax.Array
    scores: Any


class Checks(NamedTuple):
    status: Any
    rhat: Any
    worst_ess: Any
    time: Any  # a typical autocorrelation time, among the probe's draws
    suspect: Any
    n_nan: Any
    magnitude: Any  # of log q, which sets the rounding error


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


@summary
def _mixing(draws: Any) -> tuple[Any, ...]:
    """For each parameter: autocorrelation time, R-hat, and whether it is invalid or too coarsely rounded."""
    xp, constant = namespace(draws), (draws == draws[0, 0]).all((0, 1))
    coarse = epsilon() * xp.abs(draws.mean((0, 1))) > 0.1 * draws.std((0, 1))
    invalid = constant | ~xp.isfinite(draws).all((0, 1))
    return chains.autocorrelation_time(draws), chains.split_rhat(draws), invalid, coarse & ~constant


@summary
def _diagnose(mixing: Any, stuck: Any, log_q: Any, decisive: Any, stride: float, count: int) -> Checks:
    xp, (times, rhats, invalid, coarse) = namespace(log_q), mixing
    log_q, is_nan = zero_if_invalid(log_q)
    rhat, limit = xp.max(rhats[decisive], initial=1), _MAX_SHARED_RHAT
    if len(decisive) == len(rhats):  # a joint method; with groups, one stuck in a mode moves log q harmlessly
        rhat, limit = xp.maximum(rhat, chains.split_rhat(log_q)), MAX_RHAT
    status = (
        flag_if(invalid.any() | ~xp.isfinite(log_q).all(), Flag.INVALID_DRAWS)
        | flag_if(rhat > limit, Flag.CHAINS_DISAGREE)
        | flag_if(stuck, Flag.STUCK_DRAWS)
        | flag_if(chains.starts_cold(log_q), Flag.WARMUP_LEFT_IN)
        | flag_if(coarse.any(), Flag.ROUNDING)
    )
    time, n_nan = xp.maximum(times.mean() / stride, 1), is_nan.sum(dtype=np.int32)
    return Checks(status, rhat, count / times.max(), time, xp.int32(-1), n_nan, xp.abs(log_q).mean())


@compiled("work")
def _acceptance_gaps(target: Target, probe: Probe, suspect: stein.Suspect, work: Work) -> jax.Array:
    joined = probe.draws.reshape(-1, target.size)

    def gap(i: jax.Array) -> jax.Array:
        return stein.acceptance_gap(
            lambda x: zero_if_invalid(target.log_q(x))[0], joined[i], probe.log_q.ravel()[i], suspect
        )

    return map_points(gap, len(joined), 2 * target.program.point_bytes, work).reshape(probe.log_q.shape)


def check_draws(target: Target, probe: Probe, decisive: np.ndarray, work: Work) -> Checks:
    """`decisive` indexes the parameters whose mixing the estimate rests on."""
    draws = target.draws
    if not is_traced(draws, probe):
        draws, probe = jax.device_get((draws, probe))
    count, length = draws.shape[0] * draws.shape[1], draws.shape[1]
    step = max(_VALUES_AT_ONCE // count, math.ceil(target.size / 16))
    parts = [_mixing(draws[..., start : start + step]) for start in range(0, target.size, step)]
    mixing = [namespace(part).concatenate(part) for part in zip(*parts, strict=True)]
    stuck = summary(chains.is_stuck)(draws[..., :: math.ceil(target.size / 8)])
    checks = _diagnose(mixing, stuck, probe.log_q, decisive, length / probe.log_q.shape[1], count)
    if probe.scores is None:
        return checks._replace(status=checks.status | int(Flag.UNCHECKED_DRAWS))

    most = min(_CHECKED_DRAWS, max(_VALUES_AT_ONCE // target.size, 500))
    probe = jax.tree.map(lambda x: thin(x, most)[0], probe)
    times = mixing[0] * (probe.log_q.shape[1] / length)
    suspect = summary(stein.find_suspect)(probe.draws, probe.scores, times, decisive)

    def confirm(checks: Checks) -> Checks:
        confirmed = summary(stein.is_confirmed)(_acceptance_gaps(target, probe, suspect, work))
        index = namespace(confirmed).where(confirmed, suspect.parameter, checks.suspect)
        return checks._replace(status=checks.status | flag_if(confirmed, Flag.MISMATCH), suspect=index)

    return when(suspect.accused, confirm, checks)
