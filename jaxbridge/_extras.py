"""Lazy imports of optional dependencies."""

import importlib
import shlex
import sys
from types import ModuleType


def how_to_install(extra: str) -> str:
    # A bare `pip` belongs to another Python unless the environment is activated.
    command = f'{shlex.quote(sys.executable)} -m pip install ".[{extra}]"'
    return f"In a jaxbridge checkout, run: {command} (the extra is jaxbridge[{extra}])."


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which is not installed. {how_to_install(extra)}"
        ) from error
