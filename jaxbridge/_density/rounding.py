"""How far rounding moves log q: measured against float64, or bounded by shaking where that is not at hand.

The size of log q says little. A count likelihood subtracts terms of 1e8 to leave 10, and rounds as they do.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree

from jaxbridge._compute.control import compiled
from jaxbridge._compute.rewrite import CUSTOM_DERIVATIVES, Rewrite, bind, spec_of_variable
from jaxbridge._density.build import hold
from jaxbridge._density.program import Program
from jaxbridge._density.target import Target
from jaxbridge._types import Array, Points, Scalar

_POINTS = 16  # they give the size of the error to a fifth, which is all that is asked
_PATTERNS = 3  # of jitter, when its effect on log Z is wanted
_TIED_TO_FLOAT32 = {"bitcast_convert_type", "pure_callback", "io_callback", "ffi_call", "custom_vmap_call"}
_INEXACT = {"log", "log1p", "exp", "lgamma", "pow", "mul", "div", "dot_general", "reduce_sum", "cumsum"}
_EXACT_BITS = 10  # so many trailing zeros come by chance once in a thousand, so the value was never rounded
_LARGE = 2**10  # a constant this large with trailing zeros may be the difference of two larger ones
_MOST_CANCELLED = 32  # in units of the last place
_SMALL_COUNT = 2**16
_LARGEST_CODE = 2**18  # above this, rounding alone makes one float32 in thirty whole
_SCRAMBLE = np.uint32(0x9E3779B1)


def _is_single(value: object) -> bool:
    return getattr(value, "dtype", None) == np.float32


def widened(tree: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda x: np.array(x, np.float64) if _is_single(x) else x, tree)


def _jittered(value: Array, pattern: int) -> Array:
    """In float64, a value that might have been rounded to this float32 one.

    Equal and opposite values move alike, and codes such as 2 or 0.5 stay, since a model may test them for equality.
    """
    if not _is_single(value) or not value.size:
        return widened(value)
    single = np.asarray(value)
    bits = np.abs(single).reshape(-1).view(np.uint32).reshape(single.shape)
    with np.errstate(all="ignore"):
        common = np.bitwise_or.reduce(bits, axis=None) | np.uint32(1 << 23)
        zeros = int(common & -common).bit_length() - 1
        if zeros * len(np.unique(bits.ravel()[: 10 * _EXACT_BITS])) >= _EXACT_BITS:
            return widened(single)
        grain = np.spacing(np.abs(single)) * np.where(np.abs(single) > _LARGE, min(2**zeros, _MOST_CANCELLED), 1)
        sign = np.sign(single) * (1.0 - 2 * ((bits * _SCRAMBLE) >> np.uint32(31 - pattern) & 1))
        is_code = (bits % 2**_EXACT_BITS == 0) | ((single == np.round(single)) & (np.abs(single) < _LARGEST_CODE))
        return np.asarray(single + np.where(np.isfinite(grain) & ~is_code, sign * grain / np.sqrt(12), 0.0))


class _InFloat64(Rewrite):
    def __init__(self, jitter: bool) -> None:
        super().__init__()
        self.jitter = jitter

    def changes(self, eqn: JaxprEqn) -> bool:
        return any(_is_single(variable.aval) for variable in (*eqn.invars, *eqn.outvars))

    def spec(self, variable: Var | Literal) -> jax.ShapeDtypeStruct:
        spec = spec_of_variable(variable)
        return jax.ShapeDtypeStruct(spec.shape, np.float64) if _is_single(spec) else spec

    def constant(self, value: np.ndarray) -> np.ndarray:
        return np.asarray(_jittered(value, 0) if self.jitter else widened(value))

    def equation(self, eqn: JaxprEqn, values: list[jax.Array], nested: dict[str, object]) -> list[jax.Array]:
        if eqn.primitive.name in _TIED_TO_FLOAT32:
            return bind(eqn, [x.astype(spec_of_variable(v).dtype) for x, v in zip(values, eqn.invars, strict=True)])
        types = [name for name, value in nested.items() if isinstance(value, np.dtype) and value == np.float32]
        return bind(eqn, values, **nested | dict.fromkeys(types, np.dtype(np.float64)))


class _Shaken(Rewrite):
    """Moves each inexact result by a place or two, in a pattern that `salt` picks. Counts stay whole."""

    inlined = ("jit", *CUSTOM_DERIVATIVES)

    def __init__(self, salt: Array | np.uint32) -> None:
        super().__init__()
        self.salt = salt

    def inside(self) -> Rewrite:
        return _Shaken(np.uint32(0))  # a loop's body cannot see a traced salt

    def changes(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive.name in _INEXACT and jnp.issubdtype(spec_of_variable(eqn.outvars[0]).dtype, jnp.floating)

    def equation(self, eqn: JaxprEqn, values: list[jax.Array], nested: dict[str, object]) -> list[jax.Array]:
        results = bind(eqn, values, **nested)
        if not self.changes(eqn):
            return results
        (x,) = results
        return [jnp.where((x == jnp.round(x)) & (jnp.abs(x) < _SMALL_COUNT), x, self.moved(x))]

    def moved(self, x: jax.Array) -> jax.Array:
        choice = (jax.lax.bitcast_convert_type(x.astype(np.float32), np.uint32) ^ self.salt) * _SCRAMBLE
        choice = (choice ^ choice >> 15) * _SCRAMBLE >> 30
        places = choice.astype(x.dtype) - (choice < 2) - 1
        return x + places * jnp.finfo(x.dtype).eps * jnp.where(jnp.isfinite(x), x, 0)

    def data(self, x: jax.Array) -> jax.Array:
        """Data were rounded on their way into float32, unless they are codes such as 2 or 0.5."""
        if not _is_single(x):
            return x
        is_code = (jax.lax.bitcast_convert_type(x, np.uint32) % 2**_EXACT_BITS == 0) | (x == jnp.round(x))
        return jnp.where(is_code, x, self.moved(x))


def in_float64(program: Program, jitter: bool = False) -> Program:
    """The program with every float32 value made float64. Call it with float64 enabled."""
    name, rewrite = "jittered" if jitter else "float64", _InFloat64(jitter)

    def run(*arguments: PyTree[Array]) -> PyTree[jax.Array]:
        flat = rewrite.run(program.closed.jaxpr, program.closed.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(program.output), flat)

    if name not in program.derived:
        specs = jax.tree.unflatten(jax.tree.structure(program.specs), map(rewrite.spec, program.closed.jaxpr.invars))
        program.derived[name] = Program(run, specs[0], specs[1], afresh=False)
    return program.derived[name]


@compiled("program", hasty=True)
def _at_one(program: Program, point: list[Array], inputs: PyTree[Array]) -> jax.Array:
    return program(point, inputs)


def _some_draws(target: Target) -> Points:
    joined = target.draws.reshape(-1, target.size)
    return joined[np.linspace(0, len(joined) - 1, _POINTS).astype(int)]


def _log_q(target: Target, program: Program, inputs_at: Callable[[int], PyTree[Array]], dtype: type) -> np.ndarray:
    points = _some_draws(jax.device_get(target))
    found = [_at_one(program, target.unflatten(x.astype(dtype)), inputs_at(i)) for i, x in enumerate(points)]
    return np.array(jax.device_get(found), float)


def _jittered_tree(tree: PyTree[Array], pattern: int) -> PyTree[Array]:
    return jax.tree.map(lambda x: _jittered(x, pattern), tree)


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Zero where neither is finite, which is for other checks, and infinite where only one is."""
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(first) | np.isfinite(second), first - second, 0)
    return np.where(np.isnan(gaps), np.inf, gaps)


def measured_rounding(target: Target) -> float:
    """The typical error of a float32 log q, from its arithmetic and from the rounding of its constants."""
    single = _log_q(target, target.program, lambda i: target.inputs, np.float32)
    with jax.enable_x64(True):
        inputs = [_jittered_tree(target.inputs, pattern) for pattern in range(_PATTERNS)]
        double = _log_q(target, in_float64(target.program, jitter=True), lambda i: inputs[i % _PATTERNS], np.float64)
        if not np.isfinite(double).all():  # jitter can part two constants that must be equal, as a solver's end times
            double = _log_q(target, in_float64(target.program), lambda i: widened(target.inputs), np.float64)
    return float(np.sqrt(np.mean(_gaps(single, double) ** 2)))


def inherited_rounding(target: Target) -> float:
    """The error in log Z from constants that were float32 before we saw them. Call it with float64 enabled."""
    jaxpr = target.program.closed.jaxpr
    if not any(map(_InFloat64(jitter=False).reaches, jaxpr.eqns)) and not any(
        map(_is_single, jax.tree.leaves(target.inputs))
    ):
        return 0.0

    def log_q(inputs: PyTree[Array], jitter: bool) -> np.ndarray:
        return _log_q(target, in_float64(target.program, jitter), lambda i: inputs, np.float64)

    plain = log_q(widened(target.inputs), jitter=False)
    shifts = [_gaps(log_q(_jittered_tree(target.inputs, pattern), True), plain) for pattern in range(_PATTERNS)]
    return float(np.sqrt(np.mean([np.where(np.isfinite(shift), shift, 0).mean() ** 2 for shift in shifts])))


@compiled("program")
def spread_when_shaken(program: Program, points: PyTree[Array], inputs: PyTree[Array]) -> Scalar:
    """The typical rounding error of the program's first output, erring high. `points` have a first axis."""
    closed = program.closed

    def gap(point: PyTree[Array], salt: jax.Array) -> jax.Array:
        rewrite = _Shaken(salt)
        shaken = rewrite.run(closed.jaxpr, closed.consts, jax.tree.leaves((point, jax.tree.map(rewrite.data, inputs))))[
            0
        ]
        return shaken - jax.tree.leaves(program(point, inputs))[0]

    points = jax.tree.map(lambda x: x[np.arange(_POINTS) % len(x)], points)
    gaps = jax.lax.map(lambda pair: gap(*pair), (points, np.arange(_POINTS, dtype=np.uint32) * _SCRAMBLE))
    # A result rounds by half of its last place at most, and a shake moves it by a whole one or more.
    return jnp.sqrt(jnp.mean(jnp.where(jnp.isfinite(gaps), gaps, 0) ** 2)) / 2


def bounded_rounding(target: Target) -> Scalar:
    """The typical error of log q, erring high. It needs neither float64 nor concrete values."""
    target = jax.tree.map(hold, target)
    return spread_when_shaken(target.program, target.unflatten(_some_draws(target)), target.inputs)
