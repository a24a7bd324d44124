"""Progress on standard error: a bar where it can be redrawn, and a few plain lines in a log or a pipe."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from tqdm.auto import tqdm

_FIRST_PAUSE = 15.0  # seconds between plain lines; it doubles, so that a day's work adds only a dozen


class Counter(Protocol):
    """Counts finished work. `total` may be raised on the way."""

    total: int

    def update(self, n: int, /) -> object: ...


def can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class PlainLines:
    """Prints the first `at_once` lines that it is offered, and later ones ever more rarely."""

    def __init__(self, at_once: int) -> None:
        self._left, self._last = at_once, ""
        self._start, self._due = time.monotonic(), _FIRST_PAUSE

    def offer(self, line: str) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed > self._due:
            self._due = 2 * elapsed
            self.print(line)
        elif self._left > 0:
            self.print(line)

    def print(self, line: str) -> None:
        if line != self._last and sys.stderr is not None:
            print(line, file=sys.stderr, flush=True)
            self._left, self._last = self._left - 1, line


class _PlainCounter(PlainLines):
    def __init__(self, title: str, total: int, unit: str) -> None:
        super().__init__(at_once=0)
        self.title, self.total, self.unit, self.done = title, total, unit, 0

    def update(self, n: int) -> None:
        self.done += n
        self.offer(str(self))

    def __str__(self) -> str:
        return f"{self.title}: {self.done:,} of {self.total:,} {self.unit}"


@contextmanager
def counter(shown: bool, title: str, total: int, unit: str) -> Iterator[Counter]:
    if not shown or can_redraw():
        with tqdm(total=total, desc=title, unit=f" {unit}", disable=not shown) as bar:
            yield bar
        return
    lines = _PlainCounter(title, total, unit)
    lines.print(str(lines))
    yield lines
    lines.print(str(lines))
