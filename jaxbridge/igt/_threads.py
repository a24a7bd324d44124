"""Running compiled calls side by side."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Threads use several cores on one CPU device; more devices would need a global setting."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def run(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):  # these settings belong to a thread
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(cancel_futures=True)
