"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stages(shown: bool, expected: int) -> Iterator[Callable[[str], None]]:
    """Gives a function to call as each stage begins. The bar grows if there are more than `expected`."""
    if not shown:
        yield lambda stage: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=expected, bar_format="{desc:<44} {bar:20} {n}/{total} [{elapsed}]") as bar:

        def announce(stage: str) -> None:
            bar.n += bool(bar.desc)
            bar.total = max(bar.total, bar.n + 1)
            bar.set_description_str(stage)

        yield announce
        bar.n = bar.total
        bar.set_description_str("done")
