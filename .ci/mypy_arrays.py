"""A mypy plugin: NumPy's and JAX's arrays pass for each other, as they do at run time.

Much of the package runs on either kind, and would otherwise need a cast at every call.
"""

from collections.abc import Callable

from mypy.nodes import TypeInfo
from mypy.plugin import AnalyzeTypeContext, Plugin
from mypy.types import Instance, Type


class EitherArray(Plugin):
    def get_type_analyze_hook(self, fullname: str) -> Callable[[AnalyzeTypeContext], Type] | None:
        found = [self.lookup_fully_qualified(name) for name in ("numpy.ndarray", "jax._src.basearray.Array")]
        host, device = (symbol and symbol.node for symbol in found)
        if isinstance(host, TypeInfo) and isinstance(device, TypeInfo) and not host._promote:
            host._promote.append(Instance(device, []))
            device.alt_promote = Instance(host, [])
        return None


def plugin(version: str) -> type[Plugin]:
    return EitherArray
