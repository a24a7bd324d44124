"""The terms of models that are named by their formulas, and which models speak for and against one."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from jaxbridge._comparison.averaging import in_order
from jaxbridge._errors import InputError
from jaxbridge._results.words import listing

Term = frozenset[str]  # the factors of an interaction, or one alone
Terms = Mapping[str, Iterable[str]] | None


def _split(text: str, separator: str) -> list[str]:
    """Outside brackets."""
    depths = itertools.accumulate((c in "([") - (c in ")]") for c in text)
    cuts = [place for place, (c, depth) in enumerate(zip(text, depths, strict=True)) if c == separator and not depth]
    return [text[start + 1 : end] for start, end in itertools.pairwise([-1, *cuts, len(text)])]


def terms_in(formula: str) -> set[Term]:
    """`a*b` stands for a + b + a:b."""
    found: set[Term] = set()
    for summand in _split(re.sub(r"\s", "", formula.rpartition("~")[2]), "+"):
        crossed = [frozenset(_split(part, ":")) for part in _split(summand, "*")]
        for count in range(1, len(crossed) + 1):
            found.update(frozenset().union(*some) for some in itertools.combinations(crossed, count))
    return found


def _has_other_operators(formula: str) -> bool:
    """Brackets around a sum, powers, nesting and the removal of a term all change which terms there are."""

    def is_compound(factor: str) -> bool:
        is_sum = factor.startswith("(") and "|" not in factor
        return not factor or is_sum or any(len(_split(factor, operator)) > 1 for operator in "-/^%")

    terms = terms_in(re.sub(r"-\s*1\b", "0", formula))
    return any(map(is_compound, set().union(*terms)))


def sides_of(term: str, names: Sequence[str], given: Terms, matched: bool) -> Bool[np.ndarray, "2 model"]:
    """The models with the term, and those without it.

    Matched models lack any interaction that contains the term, and have all that the term contains (Mathôt 2017).
    """
    formulas = (
        names
        if given is None
        else ["+".join([each] if isinstance(each, str) else each) for each in in_order(given, tuple(names), "terms")]
    )
    models, wanted = list(map(terms_in, formulas)), max(terms_in(term), key=len)
    every = set().union(*models)
    if given is None and all(len(model) == 1 and len(*model) == 1 for model in models):
        raise InputError(
            f"The models' names ({listing(list(names))}) are no formulas, so they do not show their terms. Name the "
            'models as in "a + b + a:b", or pass terms={"full": ["a", "b"], ...}.'
        )
    if given is None and (unread := next(filter(_has_other_operators, names), None)):
        raise InputError(
            f"The formula {unread!r} needs more than +, * and : to give its terms. Write them out, or pass "
            'terms={"full": ["a", "b", "a:b"], ...}.'
        )
    if wanted not in every:
        known = listing(sorted(":".join(sorted(each)) for each in every))
        raise InputError(f"No model has the term {term!r}. The terms are {known}.")
    has = np.array([wanted in model for model in models])
    lower = {each for each in every if each < wanted}
    counts = np.array([not matched or not any(wanted < each for each in model) for model in models])
    sides = np.array([has & counts, ~has & counts & [not matched or lower <= model for model in models]])
    if not sides.any(1).all():
        raise InputError(f"The inclusion of {term} needs {'matched ' * matched}models both with it and without it.")
    return sides
