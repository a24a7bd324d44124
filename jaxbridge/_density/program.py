"""A user's function, traced once and kept, with everything it captured turned into inputs."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge._compute.chunks import footprint
from jaxbridge._compute.trees import is_traced
from jaxbridge._density.captured import changes, digest, snapshot
from jaxbridge._errors import InputError

T = TypeVar("T")
_KEPT = 32


def spec_of(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), tree)


class Program:
    """`function(point, inputs)` as a jaxpr. It hashes by identity, so it can be a static argument."""

    def __init__(self, function: Callable[..., Any], point: Any, inputs: Any) -> None:
        self.point_size = len(jax.tree.leaves(point))
        self.specs = (point, inputs)
        with jax.default_matmul_precision("highest"):
            self.closed, shapes = jax.make_jaxpr(function, return_shape=True)(point, inputs)
        self.output = shapes
        self.derived: dict[str, Any] = {}

    def __call__(self, point: Any, inputs: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *jax.tree.leaves((point, inputs)))
        return jax.tree.unflatten(jax.tree.structure(self.output), flat)

    def hoisted(self) -> tuple["Program", list[Any]]:
        """The same program with inputs `(constants, inputs)`, and those constants.

        Captured arrays then are not baked into compiled code, and captured tracers get derivatives.
        """
        constants = [c if isinstance(c, jax.Array) else np.array(c) for c in self.closed.consts]

        def explicit(point: Any, inputs: Any) -> Any:
            flat = jax.core.eval_jaxpr(self.closed.jaxpr, inputs[0], *jax.tree.leaves((point, inputs[1])))
            return jax.tree.unflatten(jax.tree.structure(self.output), flat)

        point, inputs = self.specs
        return Program(explicit, point, (spec_of(constants), inputs)), constants

    @functools.cached_property
    def point_bytes(self) -> int:
        return footprint(self.closed.jaxpr, self.point_size)

    @functools.cached_property
    def gradient(self) -> "Program | None":
        """Value and gradient in the point, or None if reverse mode is not possible."""
        try:
            return Program(jax.value_and_grad(self), *self.specs)
        except (ValueError, NotImplementedError, TypeError):
            return None


def _is_input(leaf: Any, level: int) -> bool:
    """Level 0 traces all data; 1 leaves integer arrays concrete; 2 traces only what is a tracer already."""
    if isinstance(leaf, jax.core.Tracer):
        return True
    if level == 2:
        return False
    if isinstance(leaf, np.ndarray | jax.Array):
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        return floating or (level == 0 and (isinstance(leaf, jax.Array) or leaf.dtype.kind in "biu"))
    return isinstance(leaf, float | np.floating)


def _as_input(leaf: Any) -> Any:
    """A strongly typed copy, safe from later edits to the user's array."""
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    return np.array(leaf, dtype=jnp.result_type(leaf))


class Binding:
    """A function with the structure of its arguments, and the programs traced from it."""

    def __init__(self, function: Any, arguments: Any, level: int) -> None:
        leaves = jax.tree.leaves(arguments)
        self.structure: Any = jax.tree.structure(arguments)
        self.function, self.level = function, level
        self.traced = [_is_input(leaf, level) for leaf in leaves]
        self.fixed = [None if traced else leaf for leaf, traced in zip(leaves, self.traced, strict=True)]
        self.specs = spec_of([leaf for leaf, traced in zip(leaves, self.traced, strict=True) if traced])
        self.key = (
            *(digest(getattr(function, part, function)) for part in ("__self__", "__func__")),
            self.structure,
            tuple(self.traced),
            tuple(map(digest, self.fixed)),
            tuple(self.specs),
            jnp.result_type(float),
        )
        self._memo: dict[Any, Any] = {}
        self._state = self._snapshot()
        self._volatile: set[tuple[Any, ...]] = set()

    def _snapshot(self) -> Any:
        return snapshot((self.function, self.fixed))

    def inputs(self, arguments: Any) -> list[Any]:
        """The traced leaves of `arguments`, which must differ from the original ones in nothing else."""
        leaves, structure = jax.tree.flatten(arguments)
        if self.structure != structure:
            raise InputError(f"Expected arguments laid out as {self.structure}, got {structure}.")
        inputs, specs = [], iter(self.specs)
        for leaf, traced, fixed in zip(leaves, self.traced, self.fixed, strict=True):
            if not traced:
                if digest(leaf) != digest(fixed):
                    raise InputError(
                        "Only floats and arrays that the model leaves traced can change; an integer or a "
                        "string is fixed. Write 2.0 for 2 when building the Posterior, or build a new one."
                    )
                continue
            spec, value = next(specs), _as_input(leaf)
            if value.shape != spec.shape:
                raise InputError(f"Expected an argument of shape {spec.shape}, got {value.shape}.")
            if jnp.issubdtype(value.dtype, jnp.floating) and not jnp.issubdtype(spec.dtype, jnp.floating):
                raise InputError("An integer array cannot become floats. Build the Posterior with floats there.")
            inputs.append(value if value.dtype == spec.dtype else value.astype(spec.dtype))
        return inputs

    def arguments(self, inputs: Sequence[Any]) -> Any:
        supply = iter(inputs)
        leaves = [next(supply) if t else leaf for leaf, t in zip(self.fixed, self.traced, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def remember(self, name: Any, trace: Callable[[], T]) -> T:
        """Run `trace` once. What it changes, such as a counter, is the function's own state, not data."""
        if name in self._memo:
            return self._memo[name]
        before = self._snapshot()
        try:
            value = trace()
        finally:
            self._volatile |= changes(before, self._snapshot())
        if not is_traced(value):
            self._memo[name] = value
        return value

    def is_stale(self, fresh: "Binding") -> bool:
        return any(
            not any(path[:end] in self._volatile for end in range(len(path) + 1))
            for path in changes(self._state, fresh._state)
        )


_bindings: collections.OrderedDict[Any, Binding] = collections.OrderedDict()


def _bind(function: Any, arguments: Any, level: int) -> Binding:
    fresh = Binding(function, arguments, level)
    kept = _bindings.pop(fresh.key, None)
    _bindings[fresh.key] = fresh if kept is None or kept.is_stale(fresh) else kept
    if len(_bindings) > _KEPT:
        _bindings.popitem(last=False)
    return _bindings[fresh.key]


def _explain(error: Exception) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            f"The density cannot be traced by JAX ({cause}). Use jax.numpy in place of numpy, math and "
            "float(), and jnp.where in place of `if` on a parameter."
        )
    if isinstance(error, KeyError):
        return f"The density asks for {error}, which is not among the draws. Add that site to the draws."
    return (
        f"The density failed on one draw ({cause}). It gets the sites without their chain and draw axes, "
        "then its arguments; check their shapes and order."
    )


def trace_with(function: Any, arguments: Any, build: Callable[[Binding], T]) -> T:
    """Call `build` with as many of the arguments traced as the function can bear."""
    for level in range(3):
        binding = _bind(function, arguments, level)
        if level < 2 and binding.remember("needs concrete values", lambda: [False])[0]:
            continue
        try:
            return build(binding)
        except (InputError, ImportError, Warning):
            raise
        except Exception as error:
            if level == 2:
                for failed in range(2):  # the fault was not in the tracing of arguments
                    _bindings.pop(Binding(function, arguments, failed).key, None)
                raise InputError(_explain(error)) from error
            binding.remember("needs concrete values", lambda: [False])[0] = True
    raise AssertionError("unreachable")
