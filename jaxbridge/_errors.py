"""The one error and the one warning that users meet."""

import contextlib
import inspect
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_OURS = str(Path(__file__).parent), contextlib.__file__  # the second wraps a function that is decorated with a context


class InputError(ValueError):
    """Input that cannot give a trustworthy number. The message names the cause and the mend."""


class ReliabilityWarning(UserWarning):
    """An estimate, or the posterior behind it, is in doubt."""


_is_silenced = ContextVar("is_silenced", default=False)
_swapping_filters = threading.RLock()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Our warnings are off in this thread alone. `catch_warnings` would swap the filters of all threads."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


@contextlib.contextmanager
def ignoring(message: str = "") -> Iterator[None]:
    """Another library's warnings. Two threads that swapped the filters at once could leave them off for good."""
    with _swapping_filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    if _is_silenced.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
