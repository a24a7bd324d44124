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

    def repeated(self, count: int) -> "Record":
        """For the sum of so many results. Each has its own data, and its own constant for an improper prior."""
        settings = {name: value for name, value in self.settings if name not in ("data", "batch")}
        if isinstance(size := settings.get("n_observed"), int):
            settings["n_observed"] = count * size
        improper = tuple(f"{name} in each of {count} parts" if count > 1 else name for name in self.improper)
        return dataclasses.replace(self, settings=tuple(settings.items()), improper=improper)
