"""Keeping compiled programs from one run of a command to the next."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**30  # some hundreds of models; beyond it, the oldest programs go
_QUICKEST_KEPT = 0.05  # seconds; a program that compiles faster is not worth a file
_COMPLAINT = "persistent compilation cache entry"  # in JAX's warning of an entry that it cannot read or write


def _trim(folder: Path, most: int) -> None:
    with contextlib.suppress(OSError):
        for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
            if (most := most - entry.stat().st_size) < 0 or not entry.stat().st_size:
                entry.unlink()


def _usable_folder() -> Path | None:
    folder = platformdirs.user_cache_path("jaxbridge") / "programs"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if folder.is_dir() and os.access(folder, os.R_OK | os.X_OK) else None


@contextlib.contextmanager
def _settings(**values: object) -> Iterator[None]:
    """`main` may be called from a program that has settings of its own, so they are put back."""
    before = {name: jax.config.values[name] for name in values}

    def apply(settings: dict[str, object]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(values)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def compiled_programs(kept: bool) -> Iterator[None]:
    """A folder that is damaged or read-only costs time, and nothing else. One that the user gave JAX is respected."""
    if kept and jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    if not kept or (folder := _usable_folder()) is None:
        with _settings(jax_enable_compilation_cache=False):
            yield
        return
    complaints, show = [], warnings.showwarning

    def sift(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
        if _COMPLAINT in str(message):
            complaints.append(str(message))
        else:
            show(message, category, filename, lineno)

    place = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": _QUICKEST_KEPT}
    with _settings(**place), warnings.catch_warnings():
        warnings.filterwarnings("always", f".*{_COMPLAINT}")
        warnings.showwarning = sift  # type: ignore[assignment]
        try:
            yield
        finally:
            # JAX never replaces an entry that it cannot read, so a damaged folder starts again.
            _trim(folder, 0 if any("reading" in text for text in complaints) else _MOST_BYTES)
