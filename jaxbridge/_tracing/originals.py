"""The float64 arrays that a function captured, where its trace holds them in float32.

While a compiled function such as the user's sampler holds the float32 copy of a NumPy array, JAX serves that copy
to a float64 trace too.
"""

import collections
import gc
import types
from collections.abc import Iterator

import numpy as np

from jaxbridge._types import Array

_MOST_VISITED = 20_000  # objects; data lie a few steps from the function that reads them


def _reachable(root: object) -> Iterator[object]:
    waiting, seen = collections.deque([root]), {id(root)}
    while waiting and len(seen) < _MOST_VISITED:
        yield (value := waiting.popleft())
        if isinstance(value, types.FunctionType):
            codes = [value.__code__, *(code for code in value.__code__.co_consts if isinstance(code, types.CodeType))]
            named = [value.__globals__.get(name) for code in codes for name in code.co_names]
            held = [value.__closure__, value.__defaults__, value.__kwdefaults__, *named]
        else:
            held = [] if isinstance(value, type | types.ModuleType) else gc.get_referents(value)
        waiting.extend(each for each in held if id(each) not in seen)
        seen.update(map(id, held))


def unrounded(constants: list[Array], function: object) -> list[Array]:
    """A constant stays as it is unless the arrays that round to it agree."""
    arrays = [value for value in _reachable(function) if isinstance(value, np.ndarray) and value.dtype == np.float64]

    def original(constant: Array) -> Array:
        alike = (array for array in arrays if array.shape == constant.shape and constant.dtype == np.float32)
        with np.errstate(over="ignore"):
            found = [array for array in alike if np.array_equal(array.astype(np.float32), constant, equal_nan=True)]
        is_clear = found and all(np.array_equal(array, found[0], equal_nan=True) for array in found)
        return np.array(found[0]) if is_clear else constant

    return list(map(original, constants))
