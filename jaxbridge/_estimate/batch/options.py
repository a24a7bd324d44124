"""The options that a batch hands on to `bridge_sample`, checked before any member is sampled."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxbridge._errors import InputError
from jaxbridge._estimate.bridge import bridge_sample
from jaxbridge._estimate.options import as_count, as_options, as_solver, check_choice
from jaxbridge._limits import MAX_REPETITIONS
from jaxbridge._methods.choice import names

T = TypeVar("T")
Settings = Mapping[str, object]  # options of `bridge_sample`

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(bridge_sample).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def passed_to(function: Callable[..., T], options: Settings) -> T:
    """Call `function` with the options that it names."""
    return function(**{name: options.get(name, _DEFAULTS[name]) for name in inspect.signature(function).parameters})


def checked(options: Settings) -> dict[str, object]:
    """The options that differ from their defaults, so that one call has one spelling."""
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        raise InputError(
            f"bridge_batch has no option {unknown[0]!r}. Those of bridge_sample are {', '.join(_DEFAULTS)}."
        )
    check_choice("method", options.get("method", "auto"), names())
    passed_to(as_options, options)
    passed_to(as_solver, options)
    passed_to(lambda repetitions: as_count("repetitions", repetitions, MAX_REPETITIONS), options)
    return {name: value for name, value in options.items() if value is not None and value != _DEFAULTS[name]}
