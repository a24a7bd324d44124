"""Lazy imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which is not installed. "
            f'In your jaxbridge checkout, run: pip install ".[{extra}]" (the extra is jaxbridge[{extra}]).'
        ) from error
