"""What was found, in plain words."""

import numpy as np

from jaxbridge._density.target import Sites
from jaxbridge._modes.guesses import Site
from jaxbridge._modes.symmetry import Symmetries
from jaxbridge._results.words import element_name, listing

_NAMED = 3


def _names(sites: tuple[Site, ...], places: np.ndarray) -> str:
    return listing([site.name for site in sites if np.any((site.span.start <= places) & (places < site.span.stop))])


def about_symmetries(symmetries: Symmetries, sites: tuple[Site, ...]) -> tuple[str, ...]:
    if not symmetries:
        return ()
    kinds = [
        f"any order of {len(each.labels)} labels in {_names(sites, each.places)}" for each in symmetries.relabellings
    ]
    if count := len(symmetries.flips):
        flipped = _names(sites, np.flatnonzero(symmetries.flipped.any(0)))
        kinds.append(f"{'a flip' if count == 1 else f'{count} flips'} of sign in {flipped}")
    return (
        f"The density is the same under {', and under '.join(kinds)}. "
        f"The estimate counts all {symmetries.copies:,} copies of the posterior.",
    )


def about_differences(sites: Sites, contrasts: np.ndarray) -> str:
    clearest = [index for index in np.argsort(-contrasts)[:_NAMED] if contrasts[index] > contrasts.max() / 3]
    return f"The modes differ most in {listing([element_name(sites, int(index)) for index in clearest])}."
