"""The bases that a joint proposal or an annealed path can start from, each with its pilot."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxbridge._compute.arrays import summary
from jaxbridge._density.evaluate import evaluate_at
from jaxbridge._density.target import zero_if_invalid
from jaxbridge._errors import InputError
from jaxbridge._limits import MAX_DENSE_PARAMETERS, MAX_JOINT_PARAMETERS, check_limit
from jaxbridge._methods.curvature.fit import fit_curved
from jaxbridge._methods.interface import Task
from jaxbridge._methods.joint.normal import fit_normal
from jaxbridge._methods.pilot import Pilot, fit_end, pilot_end
from jaxbridge._types import Key, PerPoint, Points

CURVATURE = "curvature"
COVARIANCES = ("auto", "moments", "shrunk", "score", CURVATURE)
_PILOT_POINTS = 256  # on each side; they forecast an error to about a fifth
_FIT_VALUES, _FEWEST_FIT_DRAWS = 2**23, 200  # bound the memory and time of fitting a large base
_NORMAL_TRIED_TO = 512  # parameters; beyond, the normal wins only where there is no gradient


class Base(Protocol):
    """A distribution that is a map of white noise z. Each method also gives log g at the point."""

    @property
    def products(self) -> int:
        """Multiplications in one use of the map."""

    def from_white(self, z: Points) -> tuple[Points, PerPoint]: ...

    def to_white(self, x: Points) -> tuple[Points, PerPoint]: ...

    def mirror(self, x: Points, z: Points) -> tuple[Points, PerPoint]:
        """`from_white(-z)`, given x as well."""


class Tried(NamedTuple):
    """A base fitted to the draws before `fit_end`, with pilots of the plain bridge and of Warp-III."""

    kind: str
    base: Base
    plain: Pilot
    warped: Pilot


def _pilot(kind: str, base: Base, task: Task, rng: np.random.Generator) -> Tried:
    target, (chains, length) = task.target, task.target.draws.shape[:2]
    stride = math.ceil(chains * pilot_end(length) / _PILOT_POINTS)
    draws = np.asarray(target.draws)[:_PILOT_POINTS, : pilot_end(length) : stride]
    drawn, noise = draws.reshape(-1, target.size), rng.standard_normal((_PILOT_POINTS, target.size), draws.dtype)
    with np.errstate(all="ignore"):
        (white, at_drawn), (proposed, at_proposed) = base.to_white(drawn), base.from_white(noise)
        x, log_g = np.r_[drawn, proposed], np.r_[at_drawn, at_proposed]
        image, at_image = base.mirror(x, np.r_[white, noise])
        log_q = zero_if_invalid(evaluate_at(target, np.r_[x, image], task.work)[0])[0]
        both = (log_q - np.r_[log_g, at_image].astype(float)).reshape(2, -1)
        ratios = both[0], np.logaddexp(*both) - math.log(2)
    return Tried(kind, base, *(Pilot.of(r[: len(drawn)].reshape(draws.shape[:2]), r[len(drawn) :]) for r in ratios))


def _try(key: Key, kind: str, task: Task) -> Tried:
    (probe, checks), size = task.examine(), task.target.size
    chains, length = probe.log_q.shape
    start, end = pilot_end(length), fit_end(length)
    stride = math.ceil(chains * (end - start) / max(_FIT_VALUES // size, _FEWEST_FIT_DRAWS))
    part = jax.tree.map(lambda x: np.asarray(x)[:, start:end:stride], probe)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if kind == CURVATURE:
        task.announce("measuring the curvature")
        with np.errstate(all="ignore"):
            return _pilot(kind, fit_curved(rng, task.target, part, task.work), task, rng)
    joined = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), part)
    return _pilot(kind, summary(fit_normal)(*joined, checks.time, kind), task, rng)


def kinds_of(task: Task) -> tuple[str, ...]:
    """The values of `covariance` to try, cheapest first."""
    asked, size = task.options.covariance, task.target.size
    possible = task.shapes_are_free and task.target.program.gradient is not None
    if asked == CURVATURE and not possible:
        raise InputError("covariance='curvature' needs a density with a gradient, and a call outside jit and vmap.")
    if asked == CURVATURE or (asked == "auto" and possible and task.options.cross_fit):
        check_limit("The number of ungrouped parameters", size, MAX_JOINT_PARAMETERS, "Declare groups=.")
        return (asked, CURVATURE) if asked == "auto" and size <= _NORMAL_TRIED_TO else (CURVATURE,)
    mend = "Declare groups=, or call outside jit and vmap with covariance='auto' and a density that has a gradient."
    check_limit("The number of parameters of a full covariance", size, MAX_DENSE_PARAMETERS, mend)
    return (asked,)


def tried_bases(key: Key, task: Task) -> Iterator[Tried]:
    """Each is fitted when it is first asked for, and kept for the task's other methods."""
    for kind in kinds_of(task):
        if kind not in task.kept:
            try:
                task.kept[kind] = _try(key, kind, task)
            except np.linalg.LinAlgError:  # draws that the checks find invalid
                continue
        yield Tried(*task.kept[kind])
