"""The part of a result that is text and settings, and not numbers."""

import dataclasses

from jaxbridge._version import __version__


@dataclasses.dataclass(frozen=True)
class Record:
    """What is known of an estimate before it is computed. All members of a batch share it."""

    settings: tuple[tuple[str, object], ...] = ()  # JSON scalars
    notes: tuple[str, ...] = ()
    improper: tuple[str, ...] = ()
    sites: tuple[tuple[str, tuple[int, ...]], ...] = ()  # names and shapes of the flat vector's parts
    version: str = __version__
    mode_sites: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the same for the points of modes, which are constrained
