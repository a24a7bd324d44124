"""Which method runs."""

from jaxbridge._checks.flags import Flag
from jaxbridge._compute.trees import is_traced
from jaxbridge._errors import InputError
from jaxbridge._methods.interface import Run, Task
from jaxbridge._methods.table import FALLBACK, FOR_OWN_PROPOSAL, METHODS, TAKE_A_PROPOSAL
from jaxbridge._types import Key


def names() -> tuple[str, ...]:
    return ("auto", *METHODS)


def run_method(key: Key, name: str, task: Task) -> Run:
    if task.proposal is not None:
        if name not in TAKE_A_PROPOSAL:
            raise InputError(f"method={name!r} fits its own proposal. Pass proposal= or method=, not both.")
        return FOR_OWN_PROPOSAL.run(key, task)
    if name != "auto":
        return METHODS[name].run(key, task)
    run = next((method for method in METHODS.values() if method.claims(task)), FALLBACK).run(key, task)
    status = run.found.checks.status
    if task.groups_declared or is_traced(status) or not int(status) & Flag.BAD_SPLIT:
        return run
    return FALLBACK.run(key, task)._replace(
        notes=("The groups proved dependent at some draws, so the method is joint.",)
    )
