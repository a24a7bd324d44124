"""A result in plain words."""

import math
from typing import Any

import numpy as np

from jaxbridge._base.trees import is_traced
from jaxbridge._results.status import MESSAGES, Flag, flags_of

_LISTED = 12


def element_name(sites: tuple[tuple[str, tuple[int, ...]], ...], index: int) -> str:
    """The name of one element of the flat vector, such as theta[1,2]."""
    for name, shape in sites:
        if index < math.prod(shape):
            position = ",".join(str(i) for i in np.unravel_index(index, shape))
            return f"{name}[{position}]" if shape else name
        index -= math.prod(shape)
    return "a parameter"


def listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def with_error(value: float, error: float) -> str:
    """`value ± error`, with as many decimals as the error warrants."""
    digits = min(max(1 - math.floor(math.log10(error)), 2), 6) if 0 < error < math.inf else 3
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _message(result: Any, flag: Flag) -> str:
    details = result.diagnostics
    mass = np.asarray(details.missed_mass)
    groups = [f"{group} ({mass[group]:.0%})" for group in np.argsort(-mass) if mass[group] > 0]
    suspect, needed = int(details.suspect), int(details.draws_needed)
    return MESSAGES[flag].format(
        iterations=int(result.iterations),
        overlap=float(result.overlap),
        n_nan=int(details.n_nan),
        n_divergent=int(details.n_divergent),
        rhat=float(details.rhat),
        ess=float(details.ess),
        pareto_k=float(details.pareto_k),
        improper=listing(list(result.improper)),
        suspect=f" (most clearly in {element_name(result._record.sites, suspect)})" if suspect >= 0 else "",
        missed=f"group{'s' * (len(groups) > 1)} {listing(groups)}, counted from 0",
        more_effort=f"The posterior draws are the limit: about {needed:,} more are needed."
        if needed > 0
        else "The budget ended first: raise max_evaluations.",
    )


def messages(result: Any, mask: int) -> tuple[str, ...]:
    """The messages of the flags in `mask`; for a batch, one a flag, naming the members."""
    status = np.asarray(result.status) & int(mask)
    if not result.shape:
        return tuple(_message(result, flag) for flag in flags_of(status))
    lines = []
    for flag in flags_of(np.bitwise_or.reduce(status.ravel())):
        members = np.argwhere(status & int(flag))
        names = listing([":".join(map(str, member)) for member in members])
        lines.append(
            f"Member{'s' * (len(members) > 1)} {names}: {_message(result[tuple(members[0])], flag)}"
        )
    return tuple(lines)


def _single(result: Any) -> list[str]:
    details = result.diagnostics
    facts = [f"method {result.method}"]
    if int(details.n_draws):
        facts.append(f"{int(details.n_draws):,} posterior draws")
    if int(details.n_proposals):
        facts.append(f"{int(details.n_proposals):,} proposal draws")
    if int(details.particles):
        facts.append(f"{len(details.missed_mass):,} groups of {int(details.particles):,} particles")
    if np.isfinite(result.overlap):
        facts.append(f"overlap {float(result.overlap):.2g}")
    if np.isfinite(details.worst_ess):
        facts.append(f"worst parameter's ESS {float(details.worst_ess):,.0f}")
    verdict = (
        f"Reliable: every check passed. Differences in log_ml below {3 * float(result.mcse):.2g} may be noise."
        if result.reliable
        else "NOT RELIABLE: do not use this number yet."
    )
    estimate = with_error(float(result.log_ml), float(result.mcse))
    return [f"log marginal likelihood {estimate}", ", ".join(facts), verdict]


def _batch(result: Any) -> list[str]:
    log_ml, mcse, reliable = (np.asarray(x) for x in (result.log_ml, result.mcse, result.reliable))
    lines = [f"{log_ml.size:,} log marginal likelihoods, method {result.method}, {reliable.sum():,} reliable"]
    for member, _ in zip(np.ndindex(log_ml.shape), range(_LISTED), strict=False):
        estimate = with_error(float(log_ml[member]), float(mcse[member]))
        lines.append(f"{':'.join(map(str, member)):>6}  {estimate}{'' if reliable[member] else '  NOT RELIABLE'}")
    return lines + ["     …"] * (log_ml.size > _LISTED)


def describe(result: Any) -> str:
    if is_traced(result) or not hasattr(result.status, "__array__") and not isinstance(result.status, int):
        return f"Evidence(log_ml={result.log_ml!r}, mcse={result.mcse!r}, method={result.method!r})"
    lines = _batch(result) if result.shape else _single(result)
    lines += [f"- {reason}" for reason in result.reasons]
    return "\n".join(lines + [f"Note: {note}" for note in result.notes])
