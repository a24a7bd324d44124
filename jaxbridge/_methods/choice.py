"""Which method runs. On the host "auto" measures, and under a trace it follows a fixed rule."""

import dataclasses

from jaxbridge._errors import InputError
from jaxbridge._methods.interface import DEFAULT_AIM, Offer, Run, Task
from jaxbridge._methods.table import FALLBACK, FOR_OWN_PROPOSAL, METHODS, TAKE_A_PROPOSAL
from jaxbridge._types import Key

_MOST_SPARE_RUNS = 8  # by then the posterior draws are the limit


def names() -> tuple[str, ...]:
    return ("auto", *METHODS)


def _measured(key: Key, task: Task) -> Run:
    """Take offers, cheapest method first, for as long as the next could be worth its compilation."""
    claims = {method: method.claims(key, task) for method in METHODS.values()}
    offers: list[Offer] = []
    for method in sorted(METHODS.values(), key=lambda method: (not claims[method], method.worth_trying_above)):
        enough = task.options.target_mcse or DEFAULT_AIM * method.worth_trying_above
        if not any(offer.error <= enough or offer.is_final for offer in offers):
            offers += method.offers(key, task)
    if not offers:
        return FALLBACK.run(key, task)
    chosen = min(offers, key=lambda offer: (not offer.is_final, max(offer.error, task.aim), offer.cost))
    task.expect(0 if chosen.is_paid else chosen.cost)
    run = chosen.run()
    forecasts = "; ".join(f"{offer.name} ±{offer.error:.2g}" for offer in offers)
    reason = claims.get(METHODS[run.method]) or f"it came nearest to the aim of ±{task.aim:.2g} for the least work"
    spare = min(task.budget / max(chosen.cost, 1) - 1, _MOST_SPARE_RUNS)
    return run._replace(
        notes=(*(note for offer in offers for note in offer.notes), *run.notes),
        choice=f"Chose {chosen.name}, as {reason}. Pilots: {forecasts}.",
        spare_runs=max(int(spare), 0),
    )


def run_method(key: Key, name: str, task: Task) -> Run:
    if task.proposal is not None:
        if name not in TAKE_A_PROPOSAL:
            raise InputError(f"method={name!r} fits its own proposal. Pass proposal= or method=, not both.")
        return FOR_OWN_PROPOSAL.run(key, task)
    if name != "auto":
        return METHODS[name].run(key, task)
    if task.on_host:
        return _measured(key, dataclasses.replace(task, aims=True))
    method = next((method for method in METHODS.values() if method.claims(key, task)), FALLBACK)
    return method.run(key, task)._replace(choice=f"Chose {method.name} by the fixed rule for a trace.")
