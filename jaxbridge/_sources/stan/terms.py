"""What each statement of a Stan program adds to the log density, as far as its text shows."""

import collections
import dataclasses
import functools
import re
from collections.abc import Collection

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
    """A summand of `sink += ...`, where the sink is `target` or a number that is added to it.

    A statement that acts on the target in another way, as `reject` does, is one term with no sink.
    """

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


def _unindexed(text: str) -> str:
    while (shorter := re.sub(r"(?<=[\w)])\s*\[[^\[\]]*\]", "", text)) != text:
        text = shorter
    return text


def _variates(call: Call) -> tuple[str, ...]:
    """The arguments whose density this call may give."""
    if not call.name.startswith("reduce_sum"):
        return call.arguments[:1]
    return call.arguments[1:2]


class Terms:
    """The summands of the log density, and what flows into each."""

    def __init__(self, code: StanCode) -> None:
        self.parameters = code.declared("parameters")
        self._data = code.declared("data", "transformed data")
        statements = code.within("transformed parameters", "model")
        assigned = [(statement, *found) for statement in statements for found in _assignments(statement)]
        self._values = collections.defaultdict(list)
        for _, name, _, value in assigned:
            self._values[name].append(value)
        for name, container in re.findall(rf"\bfor\s*\(\s*({NAME})\s+in\s+({NAME})\s*\)", code.text):
            self._values[name].append(container)

        # brms collects its priors in a number that starts at zero, and adds that to the target.
        local = code.declared("transformed parameters", "model")
        added = {part for value in self._values["target"] for part in summands(value)}
        sinks = {name for name in added if name in local and local[name].kind == "real"}
        sinks -= {name for _, name, operator, value in assigned if operator != "+=" and value not in ("0", "0.0")}
        self._sinks = sinks = sinks | {"target"}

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
        hidden = [each for each in statements if calls_in(each.text, rf"{NAME}_(?:lp|jacobian)|reject")]
        self.terms += [
            Term(each, "", each.text, None) for each in hidden if each not in {t.statement for t in self.terms}
        ]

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

    def parameters_of(self, term: Term) -> set[str]:
        return self.parameters_in(f"{term.text} , {term.statement.guard}")

    def _data_in(self, text: str, without_distributions: bool = False) -> set[str]:
        """Those whose values flow into it, and not only as indices or sizes."""
        found, waiting, seen = set(), [text], set[str]()
        while waiting:
            text = _without(text := waiting.pop(), calls_in(text, _SIZE))
            text = _without(text, calls_in(text, _DISTRIBUTION_FUNCTION)) if without_distributions else text
            names = names_in(_unindexed(text)) - seen
            seen |= names
            found |= names & self._data.keys()
            waiting += [value for name in names for value in self._values.get(name, [])]
        return found

    def _variates(self, term: Term) -> list[str]:
        if term.density:
            return [term.density.variate]
        parts = self._expanded(term.text, without_distributions=True)
        return [
            variate for part in parts for call in calls_in(part, _DISTRIBUTION_FUNCTION) for variate in _variates(call)
        ]

    def _scores_data(self, term: Term) -> bool:
        """Whether it is a density of data or of a plain number, or is written by hand and reads data."""
        if variates := self._variates(term):
            return any(self._data_in(variate) or not self.parameters_in(variate) for variate in variates)
        return bool(self._data_in(f"{term.text} , {term.statement.guard}"))

    @functools.cached_property
    def _likelihood(self) -> set[Term]:
        """What is written by hand in a statement that scores data belongs to that."""
        scoring = {term for term in self.terms if self.parameters_of(term) and self._scores_data(term)}
        by_hand = {term.statement for term in scoring if not self._variates(term)}
        return scoring | {term for term in self.terms if term.statement in by_hand and not self._variates(term)}

    def owners(self, with_priors: set[str]) -> dict[Term, set[str]]:
        """The terms of the prior, each with its parameters: those that are not `with_priors`, if there are any."""
        found = {}
        for term in (term for term in self.terms if term not in self._likelihood):
            # What is written by hand in one statement is one density.
            by_hand = [each for each in self.terms if each.statement == term.statement and not self._variates(each)]
            own = self.parameters_in(" , ".join(self._variates(term)))
            if self.parameters_of(term):
                own = own or set().union(*map(self.parameters_of, [term, *by_hand]))
                found[term] = own - with_priors or own
        return found

    def may_score_data(self, term: Term) -> bool:
        """Whether a further term on parameters that have their priors may be a likelihood all the same."""
        has_reals = any(self._data[name].kind != "int" for name in self._data_in(term.text))
        is_by_hand = (
            term.sink and not self._variates(term) and any(not self._variates(each) for each in self._likelihood)
        )
        return has_reals or bool(is_by_hand)

    def may_normalise(self, term: Term) -> bool:
        """Whether it may be a constant of the prior. One that is computed from real data is the likelihood's."""
        if "cdf" in term.text:
            return term.text.startswith("-")
        reads_reals = any(self._data[name].kind != "int" for name in self._data_in(term.text))
        by_hand = any(other.statement == term.statement and not self._variates(other) for other in self._likelihood)
        return bool(term.sink) and not (self.parameters_of(term) or reads_reals or by_hand)

    @functools.cached_property
    def missing_data(self) -> set[str]:
        """Parameters that are copied in among the data, and scored with them."""
        parts = [
            part for term in self._likelihood for variate in self._variates(term) for part in self._expanded(variate)
        ]
        parts += [
            each
            for part in parts
            for call in calls_in(part, "append_row|append_col|append_array")
            for each in call.arguments
        ]
        return {name for name in map(_variable_of, parts) if name in self.parameters}

    def only(self, kept: Collection[Term]) -> dict[Statement, str]:
        """What each statement that adds to the target becomes, if only these terms are kept."""
        replaced = {}
        for statement in {term.statement for term in self.terms}:
            own = [term for term in self.terms if term.statement == statement]
            if not all(term in kept for term in own) and not (own[0].sink == "" and _assignments(statement)):
                sinks = [
                    part for _, _, value in _assignments(statement) for part in summands(value) if part in self._sinks
                ]
                added = [*sinks, *(f"({term.text})" for term in own if term in kept)]
                replaced[statement] = f"{own[0].sink} += {' + '.join(added)};" if added else "{}"
        return replaced
