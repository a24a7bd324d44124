"""What each output of a program is computed from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from jaxbridge._tracing.program import Program
from jaxbridge._tracing.rewrite import spec_of_variable

_OF_NORMALISERS = {"log", "log1p", "lgamma"}


class Reads(NamedTuple):
    """Attributes:
    sites: The names of the point's leaves that it depends on.
    is_smooth: Whether it depends on one other than through comparisons.
    arrays: Whether it reads an array that was captured or passed; `array_arguments`, one that was passed.
    scalars: Whether it reads a single number that was passed.
    has_normaliser: Whether it takes the logarithm of a constant, as the densities of libraries do.
    """

    sites: frozenset[str] = frozenset()
    is_smooth: bool = False
    arrays: bool = False
    array_arguments: bool = False
    scalars: bool = False
    has_normaliser: bool = False


def _takes_logarithm(eqn: JaxprEqn) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive.name in _OF_NORMALISERS or any(map(_takes_logarithm, inner))


def reads_of(program: Program) -> PyTree[Reads]:
    """For a hoisted program whose point is a dict. The result is laid out as its output is."""
    jaxpr, (point, (constants, _)) = program.closed.jaxpr, program.specs
    found: dict[Var, Reads] = {v: Reads(arrays=spec_of_variable(v).size > 1) for v in jaxpr.constvars}
    for number, variable in enumerate(jaxpr.invars):
        is_array, is_passed = spec_of_variable(variable).size > 1, number >= len(point) + len(constants)
        if number < len(point):
            found[variable] = Reads(frozenset([sorted(point)[number]]), True)
        else:
            found[variable] = Reads(frozenset(), False, is_array, is_array and is_passed, is_passed and not is_array)

    def read(atom: Var | Literal) -> Reads:
        return Reads(arrays=spec_of_variable(atom).size > 1) if isinstance(atom, Literal) else found[atom]

    for eqn in jaxpr.eqns:
        sites, *flags = zip(Reads(), *map(read, eqn.invars), strict=True)
        joined = Reads(frozenset().union(*sites), *map(any, flags))
        joined = joined._replace(has_normaliser=joined.has_normaliser or (not joined.sites and _takes_logarithm(eqn)))
        for variable in eqn.outvars:
            is_float = jnp.issubdtype(spec_of_variable(variable).dtype, jnp.floating)
            found[variable] = joined._replace(is_smooth=joined.is_smooth and is_float)
    return jax.tree.unflatten(jax.tree.structure(program.output), map(read, jaxpr.outvars))
