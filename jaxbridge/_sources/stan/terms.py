"""What each statement of a Stan program adds to the log density, as far as its text shows."""

import collections
import dataclasses
import re

from jaxbridge._sources.stan.densities import Density, tilde_in
from jaxbridge._sources.stan.syntax import (
    NAME,
    Call,
    StanCode,
    Statement,
    calls_in,
    declarations_in,
    names_in,
    outermost,
    summands,
)

_DENSITY = re.compile(r"(\w+)_lu?p([dm])f")
_DISTRIBUTION_FUNCTION = rf"{NAME}_(?:lu?p[dm]f|lc?cdf|cdf)|hmm_marginal|reduce_sum(?:_static)?"
_ASSIGNMENT = re.compile(rf"({NAME})\s*(?:\[ *\]\s*)*((?:[-+]|\.?[*/])?=)(?!=)")
_RESHAPING = "to_vector|to_row_vector|to_array_1d|transpose|col|row|head|tail|segment|diagonal"
_SIZE = "rows|cols|size|num_elements|dims"


@dataclasses.dataclass(frozen=True)
class Term:
    """A summand of `sink += ...`, where the sink is `target` or a number that is added to it."""

    statement: Statement
    sink: str
    text: str
    density: Density | None


def _variable_of(variate: str) -> str | None:
    """The variable of which the variate is the whole or a part, as in `to_vector(z[1])`."""
    variate = variate.strip().removesuffix("'")
    if (calls := calls_in(variate, _RESHAPING)) and (calls[0].start, calls[0].end) == (0, len(variate)):
        return _variable_of(calls[0].arguments[0])
    match = re.fullmatch(rf"({NAME})\s*(?:\[ *\]\s*)*", outermost(variate))
    return match[1] if match else None


def _density_in(text: str, code: StanCode) -> Density | None:
    calls = calls_in(text)
    if not calls or (calls[0].start, calls[0].end) != (0, len(text)) or not calls[0].arguments:
        return None
    if not (match := _DENSITY.fullmatch(calls[0].name)):
        return None
    variate, *arguments = calls[0].arguments
    return Density(variate, match[1], tuple(arguments), match[2] == "m", code.defines(f"{match[1]}_lp[dm]f"))


def _assignments(statement: Statement) -> list[tuple[str, str, str]]:
    """The variable, the operator and the value of each."""
    if declared := declarations_in(statement.text):
        return [(found.name, "=", found.value) for found in declared if found.value]
    match = _ASSIGNMENT.match(outermost(statement.text))
    return [(match[1], match[2], statement.text[match.end() :].strip())] if match else []


def _without(text: str, calls: list[Call]) -> str:
    for call in reversed(calls):
        text = f"{text[: call.start]} 0 {text[call.end :]}"
    return text


def _variates(call: Call) -> tuple[str, ...]:
    """The arguments whose density this call may give."""
    if not call.name.startswith("reduce_sum"):
        return call.arguments[:1]
    return call.arguments[1:2] if call.arguments[0].endswith(("_lpmf", "_lupmf")) else call.arguments[1:]


class Terms:
    """The summands of the log density, and what flows into each."""

    def __init__(self, code: StanCode) -> None:
        self.parameters = code.declared("parameters")
        self._data = set(code.declared("data", "transformed data"))
        statements = code.within("transformed parameters", "model")
        assigned = [(statement, *found) for statement in statements for found in _assignments(statement)]
        self._values = collections.defaultdict(list)
        for _, name, _, value in assigned:
            self._values[name].append(value)

        # brms collects its priors in a number that starts at zero, and adds that to the target.
        local = code.declared("transformed parameters", "model")
        added = {part for value in self._values["target"] for part in summands(value)}
        sinks = {name for name in added if name in local and local[name].kind == "real"}
        sinks -= {name for _, name, operator, value in assigned if operator != "+=" and value not in ("0", "0.0")}
        sinks |= {"target", "jacobian"}

        self.terms = [
            Term(statement, name, part, _density_in(part, code))
            for statement, name, operator, value in assigned
            if name in sinks and operator == "+="
            for part in summands(value)
            if part not in sinks
        ]
        self.terms += [
            Term(statement, "target", density.normalised, density)
            for statement in statements
            if (density := tilde_in(statement.text, code))
        ]
        # Functions with these endings add to the target out of our sight.
        hidden = [call for statement in statements for call in calls_in(statement.text, rf"{NAME}_(?:lp|jacobian)")]
        self.in_hidden_terms = self.parameters_in(" , ".join(part for call in hidden for part in call.arguments))

    def _expanded(self, text: str, without_distributions: bool = False) -> list[str]:
        """The text, and the values of all variables that flow into it."""
        texts, waiting = [], [text]
        seen: set[str] = set()
        while waiting:
            texts.append(text := waiting.pop())
            text = _without(text, calls_in(text, _SIZE))
            if without_distributions:
                text = _without(text, calls_in(text, _DISTRIBUTION_FUNCTION))
            for name in names_in(text) - seen:
                seen.add(name)
                waiting += self._values.get(name, [])
        return texts

    def parameter_of(self, variate: str) -> str | None:
        """The parameter of which the variate is the whole or a part, perhaps through a copy of it."""
        name = _variable_of(variate)
        if name and len(values := self._values.get(name, [])) == 1:
            name = _variable_of(values[0])
        return name if name in self.parameters else None

    def parameters_in(self, text: str) -> set[str]:
        found = (names_in(_without(part, calls_in(part, _SIZE))) for part in self._expanded(text))
        return set().union(*found) & self.parameters.keys()

    def may_be_prior_of(self, text: str) -> set[str]:
        """The parameters of which this summand could be a prior. Those of a likelihood are not among them."""
        parts = self._expanded(text, without_distributions=True)
        calls = [call for part in parts for call in calls_in(part, _DISTRIBUTION_FUNCTION)]
        variates = [variate for call in calls for variate in _variates(call)]
        found = set().union(*map(self.parameters_in, variates))
        if any(not self.parameters_in(variate) and names_in(variate) & self._data for variate in variates):
            return found
        bare = (_without(part, calls_in(part, f"{_DISTRIBUTION_FUNCTION}|{_SIZE}")) for part in parts)
        return found | (set().union(*map(names_in, bare)) & self.parameters.keys())
