"""Whether a user's own density integrates to one, found by quadrature where it is a product of scalar ones."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.math import Sum
from scipy import special

from jaxbridge._sources.pymc.catalogue import depends_on
from jaxbridge._sources.pymc.density import Density
from jaxbridge._sources.pymc.graphs import JaxFunction, as_tensor, evaluate
from jaxbridge._sources.pymc.quadrature import NODES, Elements, Grid, LogDensity, log_integrals, log_sums
from jaxbridge._tracing.linalg import serially

_DRAWS = 3  # a constant that is missing may depend on the parameters, and be zero at one draw
_NEGLIGIBLE = 0.003  # in log Z
_RESOLVED = 1e-6  # the error of the quadrature, for each element
_MOST_ELEMENTS = 50_000  # the table of panels then takes 350 MB
_MOST_CANDIDATES = 4

Integral = Callable[[LogDensity, Elements], Elements]


def _over_positives(log_density: LogDensity, centre: Elements) -> Elements:
    return log_integrals(lambda u: np.where(np.abs(u) < 700, log_density(np.exp(u)) + u, -np.inf), np.log(centre))


def _over_unit_interval(log_density: LogDensity, centre: Elements) -> Elements:
    def on_real_line(u: Grid) -> Grid:
        x = special.expit(u)
        return np.where((x > 1e-300) & (x < 1), log_density(x) + np.log(x) + special.log_expit(-u), -np.inf)

    return log_integrals(on_real_line, special.logit(centre))


def _sample_spaces(data: Elements) -> Iterator[Integral]:
    """A likelihood need not say where its data can lie, so each usual set that holds them is tried."""
    if np.all(data == np.round(data)):
        for lowest, highest in ((0, 1), (0, np.inf), (1, np.inf), (-np.inf, np.inf)):
            if lowest <= data.min() and data.max() <= highest:
                yield functools.partial(log_sums, lowest=lowest, highest=highest)
    if data.min() > 0 and data.max() < 1:
        yield _over_unit_interval
    if data.min() >= 0:
        yield lambda log_density, centre: _over_positives(log_density, np.maximum(centre, 1e-6))
    yield log_integrals


def _before_the_sum(term: Variable) -> Variable:
    term = as_tensor(term)
    while term.owner and isinstance(term.owner.op, Sum):
        term = term.owner.inputs[0]
    return term


def _is_one(log_totals: Elements) -> bool:
    return bool(np.abs(log_totals).sum() < max(_NEGLIGIBLE, _RESOLVED * len(log_totals)))


def _is_elementwise(log_density: LogDensity, centre: Elements) -> bool:
    """Whether moving some elements leaves the terms of the others as they were."""
    moved = np.random.default_rng(0).random((NODES, len(centre))) < 0.5
    moved[0] = False
    terms = log_density(np.where(moved, centre + 1, centre))
    return bool(np.all(moved | np.isclose(terms, terms[0], rtol=1e-10, atol=1e-10)))


def _log_total(density: Density, term: Variable, value: Variable, data: np.ndarray | None) -> float | None:
    """The log integral of exp(`term`) over `value`: exactly 0 if it is one, and None if it cannot be found.

    `value` is one of the density's inputs, or else stands for `data`.
    """
    inputs = density.inputs if data is None else {**density.inputs, value: data.shape}
    shape, position = inputs[value], list(inputs).index(value)
    if not 0 < np.prod(shape) <= _MOST_ELEMENTS:
        return None
    function = JaxFunction(inputs, [_before_the_sum(term)])

    @jax.jit
    def terms_at(values: list[jax.Array], grid: jax.Array) -> jax.Array:
        def at(x: jax.Array) -> jax.Array:
            return function(*values[:position], x.reshape(shape), *values[position + 1 :])[0].ravel()

        return jax.vmap(serially(at))(grid)

    def given(values: list[np.ndarray]) -> LogDensity:
        return lambda grid: np.asarray(terms_at(values, grid))

    points = [[*draw, *([] if data is None else [data])] for draw in zip(*density.spread_draws(_DRAWS), strict=True)]
    cases = [(given(values), np.ravel(values[position]).astype(float)) for values in points]
    log_density, centre = cases[0]
    if log_density(np.tile(centre, (NODES, 1))).shape[1] != len(centre) or not _is_elementwise(log_density, centre):
        return None
    totals = []
    for integral in [log_integrals] if data is None else _sample_spaces(centre):
        wrong = next((found for case in cases if not _is_one(found := integral(*case))), None)
        if wrong is None:
            return 0.0
        totals.append(float(wrong.sum()))
    return min(totals, key=lambda total: np.nan_to_num(abs(total), nan=np.inf))


def _quietly_log_total(density: Density, term: Variable, value: Variable, data: np.ndarray | None) -> float | None:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        try:
            return _log_total(density, term, value, data)
        except (TypeError, ValueError, IndexError, NotImplementedError):  # as when the data are used as an index
            return None


def _over_data(density: Density, term: Variable, holder: Variable) -> float | None:
    data = evaluate([as_tensor(holder)])[0].astype(float)
    value = pt.tensor(dtype="float64", shape=data.shape)
    try:
        term = clone_replace(term, {holder: value}, rebuild_strict=False)
    except (TypeError, ValueError, IndexError):
        return None
    return _quietly_log_total(density, term, value, data)


def log_total_of(model: pm.Model, density: Density, variable: Variable) -> float | None:
    """Of a prior over its transform's range, or of a likelihood over its data, given the other parameters."""
    term, value = density.terms[variable], model.rvs_to_values[variable]
    if variable in model.observed_RVs:
        return _over_data(density, term, value)
    return _quietly_log_total(density, term, value, None)


def is_likelihood(density: Density, potential: Variable) -> bool:
    """Whether a potential is a normalised density of one of the arrays of numbers in it."""
    term = density.terms[potential]
    parents = {density.inputs[value] for value in depends_on([term], list(density.inputs))}
    arrays = {
        holder: holder.data if isinstance(holder, Constant) else holder.get_value()
        for holder in graph_inputs([term])
        if isinstance(holder, Constant | SharedVariable) and isinstance(holder.type, pt.TensorType)
    }
    # An array of one value, or shaped like a parameter, may be the mean of a second prior on that parameter.
    data = [holder for holder, array in arrays.items() if len(np.unique(array)) > 1 and array.shape not in parents]
    data.sort(key=lambda holder: -arrays[holder].size)
    return any(_over_data(density, term, holder) == 0 for holder in data[:_MOST_CANDIDATES])
