"""The stages of an estimate, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from jaxbridge._compute.progress import PlainLines, can_redraw

_PLAIN_STAGES = 4  # enough for every stage of one estimate; a long batch then reports only now and then


@contextmanager
def stages(shown: bool, expected: int) -> Iterator[Callable[[str], None]]:
    """Gives a function to call as each stage begins. The bar grows if there are more than `expected`."""
    if not shown:
        yield lambda stage: None
        return
    if not can_redraw():
        lines = PlainLines(_PLAIN_STAGES)
        yield lines.offer
        lines.print("done")
        return
    with tqdm(total=expected, bar_format="{desc:<44} {bar:20} {n}/{total} [{elapsed}]") as bar:

        def announce(stage: str) -> None:
            bar.n += bool(bar.desc)
            bar.total = max(bar.total, bar.n + 1)
            bar.set_description_str(stage)

        yield announce
        bar.n = bar.total
        bar.set_description_str("done")
