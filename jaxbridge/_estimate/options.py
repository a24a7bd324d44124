"""Checks of the options that the public calls share."""

import math
import numbers
from collections.abc import Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbridge._compute.chunks import Work
from jaxbridge._compute.devices import gathered
from jaxbridge._errors import InputError
from jaxbridge._limits import MAX_DRAWS, MAX_MEMORY, MAX_PARTICLES, MAX_STEPS, check_limit
from jaxbridge._methods.bases import COVARIANCES
from jaxbridge._methods.interface import DEFAULT_EVALUATIONS, Options
from jaxbridge._solver.conclude import SolverOptions

_MIN_MEMORY = 2**16
_MIN_PROPOSALS = 10
_MAX_ITERATIONS = 10**6
_MAX_EVALUATIONS = 2**53  # the largest count that a float holds exactly


def as_key(key: object) -> jax.Array:
    dtype = getattr(key, "dtype", None)
    if isinstance(key, jax.Array | np.ndarray) and dtype == jnp.uint32 and key.shape in ((2,), (4,)):
        # A raw key does not say which generator it is for. Only its length does, and any of that length will serve.
        usual = key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape
        generator = None if usual else "rbg" if key.shape == (4,) else "threefry2x32"
        return jax.random.wrap_key_data(jnp.asarray(gathered(key)), impl=generator)
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise InputError(
            f"The first argument must be one random key, such as jax.random.key(0); got {type(key).__name__}."
        )
    return gathered(key)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


@overload
def as_count(name: str, value: float, limit: int, least: int = 1) -> int: ...
@overload
def as_count(name: str, value: None, limit: int, least: int = 1) -> None: ...
def as_count(name: str, value: float | None, limit: int, least: int = 1) -> int | None:
    """None stays None. Floats such as 1e6 are welcome."""
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or float(value) % 1:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    check_limit(name, float(value), limit, "Ask for less.")
    return int(value)


def as_positive(name: str, value: float | None) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, got {value!r}.")
    return None if value is None else float(value)


def as_work(memory: int, mesh: Mesh | None = None) -> Work:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return Work.plan(as_count("memory (in bytes)", memory, MAX_MEMORY, _MIN_MEMORY), mesh)


def as_solver(solver: str, use_ess: bool, max_iterations: int) -> SolverOptions:
    check_choice("solver", solver, ("newton", "plain"))
    return SolverOptions(solver == "newton", bool(use_ess), as_count("max_iterations", max_iterations, _MAX_ITERATIONS))


def as_options(
    n_proposals: int | None = None,
    particles: int | None = None,
    steps: int | None = None,
    max_evaluations: int = DEFAULT_EVALUATIONS,
    cross_fit: bool = True,
    covariance: str = "auto",
    target_mcse: float | None = None,
) -> Options:
    check_choice("covariance", covariance, COVARIANCES)
    return Options(
        as_count("n_proposals", n_proposals, MAX_DRAWS, _MIN_PROPOSALS),
        as_count("particles", particles, MAX_PARTICLES),
        as_count("steps", steps, MAX_STEPS),
        as_count("max_evaluations", max_evaluations, _MAX_EVALUATIONS),
        bool(cross_fit),
        covariance,
        as_positive("target_mcse", target_mcse),
    )
