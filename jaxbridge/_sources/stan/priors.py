"""The parts of a Stan program's prior that its text does not prove to be normalised."""

import functools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy import sparse

from jaxbridge._files.text import listed
from jaxbridge._sources.priors import Constant, Mass, Part
from jaxbridge._sources.stan.alone import StanParameters
from jaxbridge._sources.stan.coverage import Coverage, coverage_of
from jaxbridge._sources.stan.densities import Additions
from jaxbridge._sources.stan.gauge import AtDraws, Question
from jaxbridge._sources.stan.syntax import names_in
from jaxbridge._sources.stan.terms import Term, Terms

_CENSORED = "It is used nowhere else, so it may stand for censored data."
_SET_BY_DATA = "That is right if the likelihood is what sets its bound."
_MAY_SCORE_DATA = "One of its terms may be a likelihood."


def _lines(terms: Iterable[Term]) -> str:
    numbers = sorted({term.statement.line for term in terms})
    return f"line{'s' * (len(numbers) > 1)} {listed(numbers, 8)}"


def _subject(names: Iterable[str], terms: list[Term]) -> str:
    return f"The prior of {listed(names, 8)} ({_lines(terms)})" if terms else f"The flat prior of {listed(names, 8)}"


def _blocks(terms: Terms, owners: Mapping[Term, set[str]], names: list[str]) -> tuple[list[list[str]], set[str]]:
    """Parameters that share a term or whose priors form a cycle; and those whose priors depend on themselves."""
    ties, circular = np.eye(len(names), dtype=bool), set()
    for term, own in owners.items():
        ties[np.ix_(np.isin(names, list(own)), np.isin(names, list(terms.parameters_of(term))))] = True
        circular |= own & terms.parameters_in(" , ".join(term.density.arguments if term.density else ()))
    for row, name in enumerate(names):
        ties[row] |= np.isin(names, list(terms.parameters_in(terms.parameters[name].bounds)))
    count, labels = sparse.csgraph.connected_components(ties, connection="strong")
    return [[name for name, own in zip(names, labels, strict=True) if own == label] for label in range(count)], circular


def _by_formula(terms: Terms, coverage: Coverage, normalisers: Mapping[Term, AtDraws]) -> Part:
    declared, name = coverage.declaration, coverage.declaration.name
    masses = np.atleast_1d(coverage.log_mass + sum(normalisers.values()))
    has_parents = any(terms.parameters_of(term) - {name} for term in coverage.priors)
    is_leaf = not any(name in terms.parameters_of(term) for term in terms.terms if term not in coverage.priors)
    doubt = _SET_BY_DATA if names_in(declared.bounds) else _CENSORED if has_parents and is_leaf else ""
    if normalisers:
        doubt = f"That includes the constants of {_lines(normalisers)}."
    return Part((name,), _subject([name], coverage.priors), lambda: list(map(Mass, masses)), doubt, not doubt)


def prior_parts(alone: StanParameters) -> tuple[list[Part], list[Constant], list[str]]:
    """Those parts, the program's own constants, and the parameters that have no prior at all."""
    terms, names = alone.terms, list(alone.layout)
    coverages = coverage_of(terms, {name: columns.size for name, columns in alone.layout.items()}, alone.ask)
    owners = terms.owners({name for name, coverage in coverages.items() if coverage.priors and coverage.is_whole})
    loose = [term for term in terms.terms if term.density is None and term not in owners and terms.may_normalise(term)]
    questions = [Question(f"sum(jaxbridge_reals({term.text}))", term) for term in loose]
    spare = dict(zip(loose, alone.ask(Additions().functions, questions), strict=True))
    blocks, circular = _blocks(terms, owners, names)
    parts, improper = [], []
    for block in blocks:
        own, coverage = [term for term, some in owners.items() if some & set(block)], coverages[block[0]]
        # One that depends on parameters belongs to the prior whose distribution it has.
        attached = {
            term: spare.pop(term) for term in list(spare) if terms.parameters_of(term) and _normalises(term, own)
        }
        is_plain = len(block) == 1 and own == coverage.priors and block[0] not in circular and coverage.is_whole
        if not own and set(block) <= terms.missing_data:
            continue
        if is_plain and np.isposinf(coverage.log_mass).any():
            improper += block
        elif is_plain and np.isfinite(coverage.log_mass).all():
            parts.append(_by_formula(terms, coverage, attached))
        else:
            may_score = _may_score_data(terms, own, [coverages[name] for name in block])
            doubt = _SET_BY_DATA if any(names_in(terms.parameters[name].bounds) for name in block) else ""
            readings = functools.partial(alone.readings, block, [*own, *attached])
            parts.append(Part(tuple(block), _subject(block, own), readings, _MAY_SCORE_DATA if may_score else doubt))
    return parts, list(_constants(spare, owners)), improper


def _may_score_data(terms: Terms, own: list[Term], coverages: list[Coverage]) -> bool:
    """Only a term beyond one prior for each element can be a likelihood."""
    further = [term for term in own if term.sink and not any(term in each.priors for each in coverages)]
    have_priors = all(each.priors and each.is_whole for each in coverages)
    return any(each.has_too_many for each in coverages) or have_priors and any(map(terms.may_score_data, further))


def _normalises(term: Term, priors: Iterable[Term]) -> bool:
    return any(prior.density and prior.density.is_normalised_by(term.text) for prior in priors)


def _constants(spare: Mapping[Term, AtDraws], priors: Iterable[Term]) -> Iterator[Constant]:
    for term, values in spare.items():
        if np.ptp(values) == 0:
            yield Constant(_lines([term]), float(values[0]), _normalises(term, priors))
