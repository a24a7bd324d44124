"""The whole search, from a `Target` to its parts."""

import contextlib
import dataclasses
import itertools
import math
from typing import Literal

import numpy as np

from jaxbridge._checks.flags import Flag
from jaxbridge._compute.chunks import DEFAULT_MEMORY, Work
from jaxbridge._density.target import Sites, Target
from jaxbridge._errors import InputError
from jaxbridge._modes import words
from jaxbridge._modes.clouds import Cloud, gather, matters, regions_of, settled
from jaxbridge._modes.features import invariants
from jaxbridge._modes.guesses import Guesses, Mask, Site
from jaxbridge._modes.labelling import aligned
from jaxbridge._modes.landscape import LANES, Landscape, Row, Rows, evenly
from jaxbridge._modes.parts import Modes, Part, Weight
from jaxbridge._modes.peaks import Draws, Effort, Peak, Search
from jaxbridge._modes.regions import contrasts
from jaxbridge._modes.symmetry import Symmetries
from jaxbridge._modes.values import site_values
from jaxbridge._modes.verify import find_symmetries
from jaxbridge._sources.source import Source

Setting = Literal["auto", "thorough", "off"]

EFFORTS = {
    "auto": Effort(guesses=64, starts=240, patience=40, modes=24, allowance=1),
    "thorough": Effort(guesses=1024, starts=4000, patience=1000, modes=120, allowance=50),
}
_FEWEST_DRAWS = 20  # in all; fewer say nothing of a mode's width
_ENOUGH_DRAWS, _ENOUGH_SHARE = 500, 0.2  # of the user's draws in a mode; with fewer than both, it is sampled afresh
_FRESH_SHAPE = (4, 1000)
_SPARE = 1.05  # a few fresh draws fall in other regions
_TWIN = 0.1  # tops closer than this in height may be copies of one another
_STUCK = 5.0  # of log q, besides its own spread
_UNCOUNTED = 0.01  # the share of the mass that may be left out, or be in doubt


def check_setting(setting: object) -> None:
    if not isinstance(setting, str) or setting not in (*EFFORTS, "off"):
        raise InputError(f"modes must be 'auto', 'thorough' or 'off', got {setting!r}.")


def _guesses(target: Target, kinds: tuple[str, ...], effort: Effort) -> Guesses:
    starts = itertools.accumulate((math.prod(shape) for _, shape in target.sites), initial=0)
    anchors = target.inputs[1][0] if "angle" in kinds else [None] * len(kinds)
    sites = tuple(
        Site(name, start, shape, kind, () if anchor is None else tuple(np.ravel(anchor).tolist()))
        for (name, shape), start, kind, anchor in zip(target.sites, starts, kinds, anchors, strict=False)
    )
    everything = np.arange(target.size)
    # The grouped method searches each group for modes itself.
    tells = np.isin(everything, target.separate(everything)[0] if target.split else everything)
    return Guesses(tuple(site for site in sites if math.prod(site.shape)), tells, effort.guesses)


def _mirrorings(search: Search) -> list[Mask]:
    """Flips of sign that would take the chains' top to another of the same height."""
    first, *others = (peak.end for peak in search.peaks)
    twins = [end.point for end in others if abs(end.height - first.height) < _TWIN]
    return [np.abs(point + first.point) < np.abs(point - first.point) for point in twins]


def _search(land: Landscape, guesses: Guesses, draws: Draws, effort: Effort) -> tuple[Symmetries, Search | None]:
    probes = np.concatenate([evenly(chain, max(LANES // len(draws), 2)) for chain in draws])
    levels = np.median(land.heights(probes).reshape(len(draws), -1), 1)
    if not np.isfinite(levels).all():  # the checks of the draws will say so
        return Symmetries(guesses.tells.tobytes()), None
    # The first chain's labelling is kept, unless that chain is stuck far below another.
    best = draws[np.argmax(levels > levels.max() - _STUCK - math.sqrt(draws.shape[2]))]
    best = best if len(best) >= _FEWEST_DRAWS else draws.reshape(-1, draws.shape[2])

    def under(symmetries: Symmetries) -> Search | None:
        if land.target.program.gradient is None:
            return None
        placed, labelling = aligned(symmetries, draws, best[-1]) if symmetries else (draws, None)
        search = Search(land, guesses, symmetries, labelling, placed, levels.max())
        search.run(effort)
        return search

    symmetries = find_symmetries(land, guesses, best, [])
    search = under(symmetries)
    # A flip that follows no site's shape shows itself only now.
    if search and (masks := _mirrorings(search)):
        more = find_symmetries(land, guesses, best, masks)
        if more.copies > symmetries.copies:
            return more, under(more)
    return symmetries, search


def _as_chains(draws: Rows, length: int) -> Draws:
    chains = max(round(len(draws) / length), 1)
    return draws[: len(draws) // chains * chains].reshape(chains, -1, draws.shape[1])


def _part(symmetries: Symmetries, draws: Draws, weight: Weight, fresh: bool = False) -> Part:
    placed, labelling = aligned(symmetries, draws, draws[0, -1]) if symmetries else (draws, None)
    return Part(placed, dataclasses.replace(weight, labelling=labelling), fresh)


def _is_cut_short(search: Search, left_over: list[Peak]) -> bool:
    """Whether tops that were not estimated, or not searched from, may hold mass that matters."""
    tops = search.weighty()
    if not (open_ends := [peak for peak in tops if peak in left_over or not peak.searched]):
        return False
    log_mass = [np.logaddexp.reduce([peak.laplace.log_mass for peak in each]) for each in (open_ends, tops)]
    return log_mass[0] - log_mass[1] > math.log(_UNCOUNTED)


def _divide(search: Search, clouds: list[Cloud], draws: Draws) -> tuple[list[Part], list[float], bool]:
    """A part for each cloud that matters, the share of the draws in each, and whether some belong to none."""
    symmetries, joined, regions = search.symmetries, draws.reshape(-1, draws.shape[2]), regions_of(clouds)
    summaries = invariants(symmetries, joined)
    owners, parts, visits, strays = regions.choose(summaries), [], [], 0
    # Draws of the same shape as the user's share a compiled program with them.
    shape = draws.shape[:2] if 0.5 <= len(joined) / math.prod(_FRESH_SHAPE) <= 2 else _FRESH_SHAPE
    for number, cloud in enumerate(clouds):
        if not matters(cloud, clouds):
            continue
        own, weight = joined[owners == number], Weight(None, regions, np.array(number, np.int32))
        if cloud.sampler is None and len(own) < min(_ENOUGH_DRAWS, _ENOUGH_SHARE * len(joined)):
            cloud = settled(search, cloud.peak, [each for each in clouds if each is not cloud]) or cloud
        visits.append(len(own) / len(joined))
        if cloud.sampler is None:
            parts.append(_part(symmetries, _as_chains(own, draws.shape[1]), weight))
            continue
        strays += np.sum(~regions.is_typical(summaries[owners == number], number))
        fresh = cloud.sampler.sample(math.ceil(_SPARE * math.prod(shape)))
        fresh = fresh[regions.choose(invariants(symmetries, fresh)) == number][: math.prod(shape)]
        fresh = fresh if len(fresh) >= _ENOUGH_DRAWS else cloud.draws
        chains = fresh.reshape(*shape, -1) if len(fresh) == math.prod(shape) else _as_chains(fresh, shape[1])
        parts.append(_part(symmetries, chains, weight, fresh=True))
    return parts, visits, strays > _UNCOUNTED * len(joined)


def _contrasts(search: Search, clouds: list[Cloud]) -> Row:
    """How far each parameter differs between the modes, with the labels matched as far as they can be."""
    return contrasts([search.relabelled(cloud.draws) for cloud in clouds]) * search.symmetries.tells


def survey(target: Target, source: Source, setting: Setting) -> Modes | None:
    """Look for symmetries and other modes. None if there is one mode, or nothing was to be looked for."""
    draws = np.asarray(target.draws, float)
    if setting == "off" or draws[..., 0].size < _FEWEST_DRAWS:
        return None
    effort = EFFORTS[setting]
    guesses = _guesses(target, source.kinds, effort)
    if not guesses.tells.any():
        return None
    with np.errstate(all="ignore"), source.callback.exploring() if source.callback else contextlib.nullcontext():
        symmetries, search = _search(Landscape(target, Work.plan(DEFAULT_MEMORY, None)), guesses, draws, effort)
        clouds: list[Cloud] = []
        in_doubt = False
        if search and len(search.peaks) > 1:
            clouds, left_over = gather(search, draws, effort)
            in_doubt = len(clouds) > 1 and _is_cut_short(search, left_over)
        notes = words.about_symmetries(symmetries, guesses.sites)
        if search and len(clouds) > 1:
            parts, visits, has_strays = _divide(search, clouds, draws)
            in_doubt |= has_strays
        elif symmetries:
            parts, visits = [_part(symmetries, draws, Weight(None, None, np.zeros((), np.int32)))], [1.0]
        else:
            return None
    points = np.zeros((len(parts), 0))
    sites: Sites = ()
    if search and len(clouds) > 1:
        values = site_values(target, source.kinds, source.recipe, np.array([part.draws[0, -1] for part in parts]))
        points = np.concatenate([value.reshape(len(parts), -1) for value in values.values()], 1)
        sites = tuple((name, value.shape[1:]) for name, value in values.items())
        notes += (words.about_differences(target.sites, _contrasts(search, clouds)),)
    status = np.int32(Flag.UNRESOLVED_MODES * in_doubt)
    found = Modes(tuple(parts), status, np.array(visits), points, symmetries, sites, notes)
    return found.astype(target.draws.dtype)
