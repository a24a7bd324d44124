"""A PyMC model with its draws, on PyMC's own unconstrained scale."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxbridge._errors import InputError
from jaxbridge._extras import require
from jaxbridge._sources.draws import as_floats, by_chain, refuse_discrete
from jaxbridge._sources.plain import plain_source
from jaxbridge._sources.source import Source, open_draws

_PRIOR_DRAWS = 2000


def _jax_function(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    # Importing PyTensor's JAX backend switches JAX to float64 for the whole process. Undo that.
    x64 = jax.config.values["jax_enable_x64"]
    dispatch = require("pytensor.link.jax.dispatch", "pymc")
    if jax.config.values["jax_enable_x64"] != x64:
        jax.config.update("jax_enable_x64", x64)
    import pytensor
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.compile.mode import JAX
    from pytensor.compile.sharedvalue import SharedVariable
    from pytensor.graph import FunctionGraph, clone_replace
    from pytensor.graph.traversal import graph_inputs

    data = {v: pytensor.tensor.constant(v.get_value()) for v in graph_inputs(outputs) if isinstance(v, SharedVariable)}
    graph = FunctionGraph(inputs, clone_replace(outputs, data, rebuild_strict=False), clone=True)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):  # it raises; the sampler reads it as zero density
            value, *conditions = node.inputs
            checked = pytensor.tensor.switch(pytensor.tensor.all(conditions), value, -np.inf).astype(value.dtype)
            # The zero-sum check has a float64 tolerance, and its transform keeps it true anyway.
            graph.replace(node.outputs[0], value if node.op.msg.startswith("mean(value") else checked)
    # Without a supervisor the rewrites may work in place on the inputs.
    graph.attach_feature(_supervisor()(graph.inputs))
    JAX.optimizer.rewrite(graph)
    function = dispatch.jax_funcify(graph)

    def quiet(*values: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Explicitly requested dtype")  # PyTensor asks for float64
            return function(*values)

    return quiet


def _supervisor() -> Any:
    import pytensor.compile

    try:
        from pytensor.compile.aliasing import Supervisor
    except ImportError:  # PyTensor 2
        return pytensor.compile.Supervisor
    return Supervisor


def _forward(model: Any, variable: Any) -> Any:
    transform = model.rvs_to_transforms[variable]
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def _cuts_prior(pymc: Any, model: Any, variable: Any) -> str | None:
    """A sentence if the variable's transform leaves out part of its prior, which PyMC does not renormalise."""
    transform = model.rvs_to_transforms[variable]
    default = pymc.distributions.transforms._default_transform(variable.owner.op, variable)
    if (
        transform is None
        or transform is default
        or (type(transform) is type(default) and not hasattr(default, "args_fn"))
    ):
        return None
    if default is not None and getattr(transform, "args_fn", 0) is getattr(default, "args_fn", 1):
        return None
    back = transform.backward(_forward(model, variable), *variable.owner.inputs)
    try:
        with np.errstate(all="ignore"):
            before, after = pymc.draw([variable, back], _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # a flat prior above it cannot be sampled
        return f"The transform of {variable.name} may leave out part of its prior, which PyMC does not renormalise."
    kept = np.isclose(before, after, rtol=1e-4, atol=1e-6).reshape(_PRIOR_DRAWS, -1).all(1).mean()
    if kept > 0.995:
        return None
    return (
        f"The transform of {variable.name} keeps only about {kept:.0%} of its prior, and PyMC does not renormalise it."
    )


def _count_observed(pymc: Any, model: Any) -> int | None:
    """How many values are observed. None if a potential or a table of counts hides that."""
    if model.potentials or any("Multinomial" in type(v.owner.op).__name__ for v in model.observed_RVs):
        return None
    try:
        return sum(np.size(pymc.pytensorf.extract_obs_data(model.rvs_to_values[v])) for v in model.observed_RVs)
    except TypeError:  # the observations are an expression
        return None


def pymc_source(model: Any, idata: Any) -> Source:
    pymc = require("pymc", "pymc")
    if not isinstance(model, pymc.Model):
        raise InputError(f"The first argument must be a pymc.Model, got {type(model).__name__}.")
    draws, origin = open_draws(idata, None)
    variables = {variable.name: variable for variable in model.free_RVs}
    for name, variable in variables.items():
        if np.dtype(variable.dtype).kind in "biu":
            raise refuse_discrete(name)
        if name not in draws:
            raise InputError(f"The draws lack the variable {name}. Pass the result of pm.sample() for this model.")
    chains = len(next(iter(draws.values())))
    constrained = by_chain({name: draws[name] for name in variables}, chains)

    from pytensor.graph import clone_replace

    stand_ins = {variable: variable.type() for variable in variables.values()}
    forward = clone_replace([_forward(model, variable) for variable in variables.values()], stand_ins)
    to_real_line = jax.jit(jax.vmap(jax.vmap(_jax_function(list(stand_ins.values()), forward))))
    with jax.enable_x64(True):  # PyMC's draws are float64, and one near a bound would round onto it
        free = dict(zip(variables, jax.device_get(to_real_line(*as_floats(constrained).values())), strict=True))
    log_p = _jax_function([model.rvs_to_values[v] for v in variables.values()], [model.logp(jacobian=True)])

    # PyMC leaves an angle unbounded, so its density repeats for ever; one period is the model meant.
    names = list(variables)
    kinds = {name: getattr(model.rvs_to_transforms[v], "name", "") for name, v in variables.items()}
    angles = {name: constraints.circular for name in names if kinds[name] == "circular"}
    source = plain_source(lambda p: jnp.sum(log_p(*(p[name] for name in names))[0]), free, angles, (), chains)

    if source.origin.left_out:
        raise InputError(f"The density does not depend on {source.origin.left_out[0]}, so its integral is infinite.")
    flat = tuple(name for name, v in variables.items() if type(v.owner.op).__name__ in ("FlatRV", "HalfFlatRV"))
    cut = (_cuts_prior(pymc, model, v) for name, v in variables.items() if name not in flat)
    return dataclasses.replace(
        source,
        origin=origin,
        improper=flat,
        unnormalised=tuple(filter(None, cut)),
        n_observed=_count_observed(pymc, model),
    )
