"""The stages of an estimate, on standard error."""

import sys
from types import TracebackType

from tqdm.auto import tqdm

from jaxbridge._compute.progress import PlainLines, can_redraw

_PLAIN_STAGES = 4  # enough for every stage of one estimate; a long batch then reports only now and then
_LONG_CALL = 30  # seconds


class Stages:
    """Call it as each stage begins. The bar grows if there are more than `expected`.

    With `shown` None it is silent until a call proves long; then it says so, and a terminal gets the bar.
    """

    def __init__(self, shown: bool | None, expected: int) -> None:
        self._shown, self._expected, self._warned = shown, expected, False
        self._lines = PlainLines(_PLAIN_STAGES)
        self._bar: tqdm | None = None

    def __call__(self, stage: str) -> None:
        if self._shown and not can_redraw():
            self._lines.offer(stage)
        elif self._shown:
            if self._bar is None:
                self._bar = tqdm(total=self._expected, bar_format="{desc:<44} {bar:20} {n}/{total} [{elapsed}]")
            self._bar.n += bool(self._bar.desc)
            self._bar.total = max(self._bar.total, self._bar.n + 1)
            self._bar.set_description_str(stage)

    def expect(self, seconds: float) -> None:
        if seconds < _LONG_CALL or self._warned or self._shown is False or sys.stderr is None:
            return
        duration = f"{seconds / 60:.0f} minutes" if seconds > 90 else f"{round(seconds, -1):.0f} seconds"
        tqdm.write(f"jaxbridge: this estimate will take roughly {duration}.", file=sys.stderr)
        self._warned, self._shown = True, self._shown or (True if can_redraw() else None)

    def __enter__(self) -> "Stages":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar is not None:
            if error is None:
                self._bar.n = self._bar.total
                self._bar.set_description_str("done")
            self._bar.close()
        elif self._shown and error is None:
            self._lines.print("done")
