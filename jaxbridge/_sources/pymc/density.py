"""A model's log density in JAX, with its draws on PyMC's own unconstrained scale."""

from collections.abc import Mapping

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from jaxbridge._errors import InputError
from jaxbridge._sources.pymc.graphs import JaxFunction, Shape, as_tensor
from jaxbridge._tracing.linalg import serially

_COMPARED_DRAWS = 16
_SAME_DENSITY = 1e-3  # in log units; two float64 programs for one density agree far more closely


def forward(model: pm.Model, variable: Variable) -> Variable:
    transform = model.rvs_to_transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def refuse_unusable(model: pm.Model) -> None:
    for variable in model.basic_RVs + model.potentials:
        roots = [variable, model.rvs_to_values.get(variable, variable)]
        others = [other for other in model.basic_RVs if other is not variable]
        nodes = [v.owner for v in ancestors(roots, blockers=others) if v.owner and v not in others]
        kinds = {kind.__name__ for node in nodes for kind in type(node.op).__mro__}
        if kinds & {"MinibatchOp", "MinibatchRandomVariable"}:
            raise InputError(
                f"{variable.name} uses pm.Minibatch or total_size, so its density is only an estimate from part of "
                "the data. Build the model with all the data, and sample that."
            )
        if "SimulatorRV" in kinds:
            raise InputError(
                f"{variable.name} is a pm.Simulator, which has no likelihood to evaluate. Bridge sampling needs one."
            )
        if "WishartRV" in kinds and variable in model.free_RVs and model.rvs_to_transforms[variable] is None:
            raise InputError(
                f"{variable.name} has a Wishart prior with no transform, which PyMC cannot sample. Use LKJCholeskyCov."
            )


def _converted(inputs: Mapping[Variable, Shape], outputs: list[Variable]) -> JaxFunction:
    function = JaxFunction(inputs, outputs)
    # Some ops fail only when they are traced.
    jax.eval_shape(function, *(jax.ShapeDtypeStruct(shape, float) for shape in inputs.values()))
    return function


def _convert_or_blame(
    inputs: Mapping[Variable, Shape], outputs: list[Variable], parts: Mapping[str, Variable]
) -> JaxFunction:
    """`parts` are the pieces of `outputs` by the variable that they belong to."""
    try:
        return _converted(inputs, outputs)
    except Exception as whole:
        for name, part in parts.items():
            try:
                _converted(inputs, [part])
            except Exception as error:
                cause = str(error).strip().partition("\n")[0]
                raise InputError(
                    f"The density of {name} cannot be computed in JAX ({type(error).__name__}: {cause}). Write it "
                    "with other operations, or register a JAX form with pytensor.link.jax.dispatch.jax_funcify."
                ) from error
        raise InputError(f"The model's density cannot be computed in JAX ({whole}).") from whole


def _to_real_line(model: pm.Model, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    inputs = {variable: draws[variable.name].shape[2:] for variable in model.free_RVs}
    parts = {variable.name: forward(model, variable) for variable in inputs}
    function = _convert_or_blame(inputs, list(parts.values()), parts)
    values = jax.jit(jax.vmap(jax.vmap(serially(function))))(*(draws[name] for name in parts))
    free = dict(zip(parts, jax.device_get(values), strict=True))
    for name, value in free.items():
        if count := np.sum(~np.isfinite(value).reshape(*value.shape[:2], -1).all(-1)):
            raise InputError(
                f"{count:,} draws of {name} lie outside its support or on its bound, where PyMC's own sampler cannot "
                "go. Pass the draws of this model, with all their digits."
            )
    return free


class Density:
    """`model.logp()`, Jacobians included, as a function of a dict like `free`."""

    def __init__(self, model: pm.Model, draws: Mapping[str, np.ndarray]) -> None:
        variables = model.basic_RVs + model.potentials
        try:
            terms = dict(zip(variables, model.logp(variables, sum=False), strict=True))
        except (NotImplementedError, RuntimeError, ValueError) as error:
            raise InputError(f"PyMC cannot give this model's density: {error}") from error
        self.terms: dict[Variable, Variable] = terms
        with jax.enable_x64(True):
            self.free = _to_real_line(model, draws)
            self.inputs = {model.rvs_to_values[v]: self.free[v.name].shape[2:] for v in model.free_RVs}
            total = pt.add(0.0, *(as_tensor(term).sum() for term in terms.values()))
            self._function = _convert_or_blame(self.inputs, [total], {v.name: term for v, term in terms.items()})

    def __call__(self, point: Mapping[str, jax.Array]) -> jax.Array:
        return self._function(*(point[name] for name in self.free))[0]

    def spread_draws(self, count: int) -> list[np.ndarray]:
        """For each of `inputs`, `count` draws from all over the chains."""
        return [_spread(value, count) for value in self.free.values()]

    def reproduces(self, stored: np.ndarray) -> bool:
        """Whether this is the sampler's log density, or its potential energy, up to a constant."""
        with jax.enable_x64(True):
            ours = np.asarray(jax.jit(jax.vmap(serially(self._function)))(*self.spread_draws(_COMPARED_DRAWS))[0])
        stored = _spread(stored, _COMPARED_DRAWS)
        single = 8 * np.finfo(np.float32).eps * np.abs(stored).max()  # the sampler may have run in float32
        return bool(min(np.std(ours - stored), np.std(ours + stored)) < _SAME_DENSITY + single)


def _spread(chains: np.ndarray, count: int) -> np.ndarray:
    joined = chains.reshape(-1, *chains.shape[2:])
    return joined[np.linspace(0, len(joined) - 1, count).astype(int)]
