"""Whether a prior integrates to one, for every front end. What cannot be proved is measured."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxbridge._checks.flags import Flag
from jaxbridge._errors import InputError
from jaxbridge._files.text import listed
from jaxbridge._mass.integrate import UNMEASURED, exact, mass_of
from jaxbridge._posterior.distributions import why_unnormalised
from jaxbridge._results.words import NOT_CHECKED, with_error
from jaxbridge._sources.priors import Constant, Integrand, Mass, Part
from jaxbridge._sources.source import Source

Vouched: TypeAlias = bool | str | Sequence[str]

_NEGLIGIBLE = 1e-3  # in log Z; it also lets a constant be typed with four digits
_CHANCE = 3.5  # standard errors between two measurements of one mass
_DEPENDENT = "Its mass depends on other parameters, so it may stand for censored data, or need a truncation."


@dataclasses.dataclass
class Audit:
    mass: Mass = Mass(0.0)  # that log Z is divided by
    status: int = 0
    improper: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    uses_arguments: bool = False  # whether other arguments may change that mass

    def doubt(self, sentence: str, is_vouched: bool = False) -> None:
        self.notes.append(sentence)
        self.status |= Flag.UNNORMALISED_PRIOR * (not is_vouched)


def _agree(first: Mass, second: Mass) -> bool:
    return abs(first.log - second.log) < _NEGLIGIBLE + _CHANCE * math.hypot(first.error, second.error)


def _adds_nothing(reading: Mass | Integrand) -> bool:
    if not isinstance(reading, Integrand) or reading.uncut is None:
        return False
    return np.allclose(reading.evaluate(reading.starts[:1])[0], reading.uncut(reading.starts[:1])[0])


def _measured(part: Part) -> tuple[Mass, str]:
    """Its mass at a posterior draw of its parents, and any doubt of its meaning."""
    random, masses = np.random.default_rng(0), list[Mass]()
    try:
        for reading in (readings := part.readings()):
            masses.append(
                exact(mass_of(reading, random), len(reading.columns)) if isinstance(reading, Integrand) else reading
            )
            if not math.isfinite(masses[0].log):
                break
    except (RuntimeError, np.linalg.LinAlgError):  # Stan refuses the part by itself, or its draws collapse
        return UNMEASURED, ""
    # A cut that does nothing under two values of its parents is there for other values of them.
    is_idle = len(readings) > 1 and _agree(masses[0], Mass(0)) and _adds_nothing(readings[0])
    return masses[0], _DEPENDENT if is_idle or not all(_agree(masses[0], mass) for mass in masses) else part.doubt


def _total(masses: Sequence[Mass]) -> Mass:
    return Mass(sum(mass.log for mass in masses), math.hypot(*(mass.error for mass in masses)))


def _made_up_for(masses: dict[Part, Mass], constants: Sequence[Constant]) -> list[Constant]:
    """Takes out of `masses` those that the model's own constants cancel, and returns the constants that are left."""
    spare = [constant for constant in constants if abs(constant.value) > _NEGLIGIBLE]
    for part, mass in list(masses.items()):
        if match := next((constant for constant in spare if _agree(mass, Mass(-constant.value))), None):
            del masses[part]
            spare.remove(match)
    if spare and _agree(_total(list(masses.values())), Mass(-sum(constant.value for constant in spare))):
        masses.clear()
        return []
    return spare


def _both_readings(part: Part, mass: Mass, doubt: str) -> str:
    return (
        f"{part.subject} integrates to exp({mass.log:.3f}). {doubt} log_ml takes it as written; if it is meant as a "
        f"normalised prior, add {-mass.log:.3f}. To keep it as written, pass allow_improper={part.names[-1]!r}."
    )


def _judge(parts: Sequence[Part], source: Source, found: Audit) -> None:
    masses: dict[Part, Mass] = {}
    for part in parts:
        mass, doubt = _measured(part)
        parameters = [name for name in part.names if name in dict(source.target.sites)]
        if mass.log == math.inf:
            found.improper += parameters * set(parameters).isdisjoint(found.improper)
        elif math.isnan(mass.log):
            found.doubt(
                f"{part.subject} is not known to integrate to one, and its mass could not be measured. If every "
                f"constant is in it, pass allow_improper={part.names[-1]!r}."
            )
        else:
            found.improper = [name for name in found.improper if name not in parameters]
            found.uses_arguments |= part.uses_arguments
            if doubt == _DEPENDENT or (doubt and not _agree(mass, Mass(0))):
                masses[part._replace(doubt=doubt)] = mass
            elif abs(mass.log) > _NEGLIGIBLE or mass.error > _NEGLIGIBLE:
                masses[part._replace(doubt="")] = mass
    spare = _made_up_for(masses, source.constants)
    ones = [masses.pop(part) for part, mass in list(masses.items()) if mass.log == 0 and not part.doubt]
    if spare and not masses and (where := [constant.where for constant in spare if constant.is_normaliser]):
        found.doubt(f"The priors integrate to one without the normalising constant of {listed(where)}.")
    for part in list(masses):
        unmatched = f"The constants of {listed([constant.where for constant in spare])} do not make up for that."
        if doubt := part.doubt or unmatched * bool(spare):
            found.doubt(_both_readings(part, masses.pop(part), doubt))
    found.mass = _total([*masses.values(), *ones])
    if masses:
        amounts = listed((f"{part.names[0]} ({_signed(mass)})" for part, mass in masses.items()), 12)
        found.notes.append(f"The prior is cut or not normalised, so log_ml includes the constant for {amounts}.")


def _signed(mass: Mass) -> str:
    return f"{-mass.log:+.3f}" if mass.error < _NEGLIGIBLE else "+" * (mass.log < 0) + with_error(-mass.log, mass.error)


def _names(vouched: Vouched, source: Source) -> set[str]:
    """With True, all but the plain distributions under a declared constraint, whose constants are not in question."""
    known = {*dict(source.target.sites), *source.doubtful, *source.unnormalised}
    if isinstance(vouched, bool | np.bool_):
        return known.union(*(part.names for part in source.prior_parts)) if vouched else set()
    names = {vouched} if isinstance(vouched, str) else set(vouched)
    if unknown := names - known.union(source.free_terms, *(part.names for part in source.prior_parts)):
        raise InputError(
            f"allow_improper names {min(unknown)!r}, which is neither a parameter nor a term of the model."
        )
    return names


def audit(source: Source, vouched: Vouched, has_values: bool) -> Audit:
    names, found = _names(vouched, source), Audit(improper=list(source.improper))
    parts = [
        part
        for part in source.prior_parts
        if names.isdisjoint(part.names) or (vouched is True and part.is_bounded_plainly)
    ]
    meant = names.union(*(part.names for part in source.prior_parts if part not in parts))
    for name, sentence in source.unnormalised.items():
        found.doubt(sentence, name in names)
    if has_values:
        _judge(parts, source, found)
        for doubt in source.doubts():
            if sentence := why_unnormalised(doubt):  # type: ignore[assignment]
                found.doubt(sentence, doubt.name in names)
    else:
        for part in parts:
            found.doubt(f"{part.subject} must be measured, which a trace cannot do. Pass recipe=jaxbridge.tune(...).")
        if source.doubtful:
            found.notes.append(
                f"{NOT_CHECKED}, under a trace: whether the density of {listed(source.doubtful)} integrates to one."
            )
    if not meant.issuperset(found.improper):
        found.status |= Flag.IMPROPER_PRIOR
    elif found.improper:
        found.notes.append(
            f"The prior of {', '.join(found.improper)} is improper; compare only with models that share it."
        )
    return found
