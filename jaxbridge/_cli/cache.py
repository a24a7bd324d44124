"""Keeping compiled programs from one run of a command to the next, in JAX's own cache."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_SETTINGS = {
    "jax_compilation_cache_max_size": 2**30,  # some hundreds of models; beyond it, those longest unused go
    "jax_persistent_cache_min_compile_time_secs": 0.05,  # a program that compiles faster is not worth a file
    "jax_persistent_cache_enable_xla_caches": "none",  # these are never trimmed, and a failed write to them is fatal
}


def _apply(settings: Mapping[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextlib.contextmanager
def compiled_programs(kept: bool) -> Iterator[None]:
    """A folder that is damaged or read-only costs time, and nothing else. One that the user gave JAX is respected."""
    settings: dict[str, object] = {} if kept else {"jax_enable_compilation_cache": False}
    if kept and not jax.config.values["jax_compilation_cache_dir"]:
        folder = platformdirs.user_cache_path("jaxbridge") / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        settings = _SETTINGS | {"jax_compilation_cache_dir": str(folder)}
    before = {name: jax.config.values[name] for name in settings}  # `main` may be called from a program
    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
            yield
    finally:
        _apply(before)
