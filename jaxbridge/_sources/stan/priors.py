"""Whether the priors of a Stan program integrate to one, and the constant that makes them."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxbridge._files.text import listed
from jaxbridge._sources.stan.coverage import Ask, Coverage, coverage_of, is_opaque
from jaxbridge._sources.stan.densities import Additions
from jaxbridge._sources.stan.gauge import AtDraws, Question
from jaxbridge._sources.stan.syntax import StanCode, names_in
from jaxbridge._sources.stan.terms import Term, Terms

_NEGLIGIBLE = 1e-3  # in log Z; it also lets a constant be typed with four digits


@dataclasses.dataclass
class Verdict:
    constant: float = 0.0  # to add to the log density
    improper: list[str] = dataclasses.field(default_factory=list)
    unnormalised: list[str] = dataclasses.field(default_factory=list)  # a sentence for each
    notes: list[str] = dataclasses.field(default_factory=list)


def _is_zero(values: AtDraws | float) -> bool:
    return bool(np.all(np.abs(values) < _NEGLIGIBLE))


def _is_constant(values: AtDraws | float) -> bool:
    return _is_zero(values - np.mean(values))


def _lines(terms: Iterable[Term]) -> str:
    numbers = sorted({term.statement.line for term in terms})
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers, 8)}"


def _is_power_law(name: str, coverage: Coverage, terms: list[Term]) -> bool:
    """Whether all its prior is a term such as Jeffreys's -log(sigma), which no constant makes proper."""
    factor = r"-?(?:[\d.]+\*)?"
    power = re.compile(rf"{factor}log\((?:1(?:\.0*)?/)?{name}(?:\^[\d.]+)?\)")
    is_positive = coverage.declaration.lower in ("0", "0.0") and coverage.declaration.upper is None
    return is_positive and all(power.fullmatch(term.text.replace(" ", "")) for term in terms)


def _unmatched(masses: dict[str, AtDraws | float], loose: dict[Term, AtDraws]) -> list[Term]:
    """Takes out of `masses` those that the program's own terms make up for. Returns terms that may be attempts."""
    spare = {term: value for term, value in loose.items() if not _is_zero(value)}
    # A constant in the statement of a density that is written by hand belongs to that density.
    by_hand = {term.statement for term, value in spare.items() if not _is_constant(value) and "cdf" not in term.text}
    for name, mass in list(masses.items()):
        usable = (term for term, value in spare.items() if term.statement not in by_hand or not _is_constant(value))
        if match := next((term for term in usable if _is_zero(spare[term] + mass)), None):
            del masses[name], spare[match]
    attempts = [term for term, value in spare.items() if _is_constant(value) or "cdf" in term.text]
    # What adds the probability of censored data is no normaliser.
    attempts = [term for term in attempts if _is_constant(spare[term]) or term.text.startswith("-")]
    if _is_zero(sum([*masses.values(), *(spare[term] for term in attempts if term.statement not in by_hand)])):
        masses.clear()
    return attempts


def _settle(
    verdict: Verdict, masses: dict[str, AtDraws | float], coverages: Mapping[str, Coverage], attempts: list[Term]
) -> None:
    """Supply each missing constant of which there can be no doubt, and report the others."""
    supplied = {}
    for name, mass in masses.items():
        declared, priors = coverages[name].declaration, coverages[name].priors
        subject = f"The prior of {name} ({_lines(priors)})" if priors else f"The flat prior of {name}"
        amount = f"{subject} integrates to exp({np.mean(mass):.3f}) under its constraint"
        if not np.isfinite(mass).all():
            if attempts:
                verdict.notes.append(f"{subject} needs a constant. That of {_lines(attempts)} could not be checked.")
            else:
                verdict.unnormalised.append(f"{subject} is not normalised under its constraint, and Stan leaves it so.")
        elif not _is_constant(mass):
            verdict.unnormalised.append(
                f"{subject} has a mass under its constraint that depends on other parameters. Truncate it with T[,] "
                "and sample again, unless it stands for censored data."
            )
        elif attempts:
            verdict.unnormalised.append(f"{amount}, and the constants in {_lines(attempts)} do not make up for that.")
        elif names_in(f"{declared.lower or ''} , {declared.upper or ''}"):
            # As with upper=min(y), the likelihood may be what sets the bound; then the prior is whole.
            verdict.unnormalised.append(f"{amount}. That is right only if the likelihood is what sets its bound.")
        else:
            supplied[name] = -float(np.mean(mass))
    if supplied:
        verdict.constant = sum(supplied.values())
        amounts = listed((f"{name} ({value:+.3f})" for name, value in supplied.items()), 12)
        verdict.notes.append(
            f"Stan does not renormalise a prior under a constraint, so log_ml includes the constant for {amounts}."
        )


def _what_was_not_checked(parameters: list[str], others: Iterable[Term], terms: Terms) -> list[str]:
    def is_by_hand(term: Term) -> bool:
        if term.density:
            return term.density.users_own
        return bool(terms.parameters_in(term.text)) and "cdf" not in term.text

    subjects = []
    if parameters:
        subjects.append(f"whether the prior of {listed(dict.fromkeys(parameters), 8)} integrates to one")
    if by_hand := list(filter(is_by_hand, others)):
        subjects.append(f"whether what the program itself defines for {_lines(by_hand)} keeps its constants")
    if terms.in_hidden_terms:
        subjects.append("what the program's own _lp or _jacobian functions add to the target")
    return [f"Not checked: {subject}." for subject in subjects]


def judge_priors(code: StanCode, sizes: Mapping[str, int], ask: Ask) -> Verdict:
    terms, verdict = Terms(code), Verdict()
    coverages = coverage_of(terms, sizes, ask)
    plain = {term for coverage in coverages.values() for term in coverage.priors}
    others = {term: terms.may_be_prior_of(term.text) for term in terms.terms if term not in plain}

    masses, unchecked = {}, []
    for name, coverage in coverages.items():
        mentions = [term for term, names in others.items() if name in names]
        is_hidden, mass = name in terms.in_hidden_terms, coverage.log_mass
        # Such as sum(x) ~ normal(0, 0.01) on top of a prior for every element.
        further = [term for term in mentions if term.density and names_in(term.density.variate) == {name}]
        if coverage.bare < 0 or (coverage.bare == 0 and further):
            verdict.unnormalised.append(
                f"{name} has more than one prior ({_lines(coverage.priors + further)}), and their product "
                "does not integrate to one."
            )
            continue
        if coverage.bare > 0 and (is_hidden or (mentions and not _is_power_law(name, coverage, mentions))):
            unchecked.append(name)
        elif np.isposinf(coverage.log_bare_volume).any():
            verdict.improper.append(name)
        else:
            mass = mass + coverage.log_bare_volume
        if any(term.density for term in mentions) or any(
            term.density and is_opaque(term.density) for term in coverage.priors
        ):
            unchecked.append(name)
        if not _is_zero(mass):
            masses[name] = mass

    loose = [term for term in others if term.density is None]
    if masses:
        questions = [Question(f"sum(jaxbridge_reals({term.text}))", term) for term in loose]
        attempts = _unmatched(masses, dict(zip(loose, ask(Additions().functions, questions), strict=True)))
        _settle(verdict, masses, coverages, attempts)

    verdict.notes += _what_was_not_checked(unchecked, others, terms)
    return verdict
