"""The last step of every estimate: add what the posterior knows, and warn."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._checks.flags import Flag
from jaxbridge._compute.trees import is_traced
from jaxbridge._errors import InputError
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence, Record

_DOUBTED, _MANY = 0.005, 0.02  # shares of divergent transitions
_SLOW = 0.1  # effective draws for each draw; with divergences, the mark of a funnel that was not entered


def _divergent_share(posterior: Posterior) -> Any:
    chains, length = posterior._target.draws.shape[:2]
    return posterior._n_divergent / max(chains * length, 500)


def doubts_draws(posterior: Posterior) -> Any:
    return _divergent_share(posterior) > _DOUBTED


def labelled(
    evidence: Evidence,
    posterior: Posterior | None,
    method: str,
    settings: dict[str, Any],
    notes: tuple[str, ...] = (),
    sees_funnels: bool = False,
) -> Evidence:
    """`sees_funnels` says that the estimate does not need the draws to reach where NUTS diverges."""
    listed = tuple({**settings, "precision": str(evidence.log_ml.dtype)}.items())
    if posterior is None:
        return dataclasses.replace(evidence, method=method, _record=Record(listed, notes))
    xp: Any = jnp if is_traced(evidence, posterior) else np
    facts, count = posterior._facts, xp.broadcast_to(posterior._n_divergent, evidence.shape)
    if facts.n_observed is not None:
        listed += (("n_observed", facts.n_observed),)
    many = (_divergent_share(posterior) > _MANY) & (not sees_funnels)
    if method != "grouped":  # which leaves doubted draws out
        slow = evidence.diagnostics.worst_ess < _SLOW * math.prod(posterior._target.draws.shape[:2])
        many = many | (doubts_draws(posterior) & slow)
    divergences = xp.where(many, int(Flag.MANY_DIVERGENCES), (count > 0) * int(Flag.DIVERGENCES))
    return dataclasses.replace(
        evidence,
        status=(xp.asarray(evidence.status) | posterior._status | divergences).astype(np.int32),
        diagnostics=dataclasses.replace(evidence.diagnostics, n_divergent=count),
        method=method,
        _record=Record(listed, facts.notes + notes, facts.improper, posterior._target.sites),
    )


def delivered(evidence: Evidence) -> Evidence:
    """Outside a trace, raise on invalid draws and warn on doubt."""
    if is_traced(evidence.status):
        return evidence
    if np.any(np.asarray(evidence.status) & Flag.INVALID_DRAWS):
        n_nan = int(np.max(jax.device_get(evidence.diagnostics.n_nan)))
        raise InputError(
            "The density is NaN or +inf at some posterior draws. Check the data for NaN, and that the draws "
            "belong to this density and are on its scale."
            if n_nan
            else "The density is zero at some posterior draws, or a parameter duplicates others. Check that the "
            "draws belong to this density, and that support= declares every constraint."
        )
    return evidence.check()
