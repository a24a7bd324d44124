"""A snapshot of what a function captures, so that changed data never meets a stale compiled program."""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

Snapshot = dict[tuple[Any, ...], Any]

_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib")), str(Path(__file__).parents[1]))
_DEPTH = 8
_WIDTH = 10_000


class _Same:
    """Equal only for one and the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def digest(value: Any) -> Any:
    """A hashable summary that changes when `value` does."""
    if isinstance(value, bool | int | float | complex | str | bytes | range | np.generic | types.NoneType):
        return type(value), repr(value)
    if isinstance(value, jax.core.Tracer):
        return id(value), str(value.aval)
    if isinstance(value, np.ndarray) or (hasattr(value, "to_numpy") and not isinstance(value, type)):
        array = np.ascontiguousarray(value)
        content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        labels = tuple(map(str, getattr(value, "columns", ())))
        return array.shape, array.dtype.str, labels, hashlib.sha1(content, usedforsecurity=False).digest()
    return _Same(value)


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _is_users(module: Any) -> bool:
    path = getattr(module, "__file__", None)
    return not path.startswith(_LIBRARIES) if path else getattr(module, "__name__", "") == "__main__"


def _function_parts(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if function.__code__.co_filename.startswith(_LIBRARIES):
        return
    names = _names(function.__code__)
    for name in names & function.__globals__.keys():
        value = function.__globals__[name]
        if isinstance(value, types.ModuleType) and _is_users(value):
            yield from (((name, inner), vars(value)[inner]) for inner in names & vars(value).keys())
        else:
            yield name, value


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), ("function", value.__func__))
    elif isinstance(value, functools.partial):
        yield from (("function", value.func), ("args", value.args), ("keywords", value.keywords))
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, type):
        if _is_users(sys.modules.get(value.__module__)):
            yield from vars(value).items()
    elif not isinstance(value, types.ModuleType | jax.Array) and hasattr(value, "__dict__"):
        yield from vars(value).items()
        yield "class", type(value)


def snapshot(root: Any) -> Snapshot:
    """Digests of everything within reach of `root`, by path."""
    found: Snapshot = {}
    seen: dict[int, Any] = {}

    def walk(value: Any, path: tuple[Any, ...]) -> None:
        if isinstance(value, dict | list | tuple):
            if len(value) > _WIDTH:
                found[path] = hash(repr(value))
                return
            found[path] = len(value)
        elif not isinstance(summary := digest(value), _Same):
            found[path] = summary
            return
        elif not isinstance(value, types.MethodType):
            found[path] = summary
        if id(value) not in seen and len(path) < _DEPTH:
            seen[id(value)] = value
            for name, part in list(_parts(value)):
                walk(part, (*path, name))

    walk(root, ())
    return found


def changes(before: Snapshot, after: Snapshot) -> set[tuple[Any, ...]]:
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}
