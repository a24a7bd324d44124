"""Priors of which a model uses only a part. PyMC does not renormalise what is left."""

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from jaxbridge._sources.pymc.density import forward
from jaxbridge._sources.pymc.graphs import as_tensor

_PRIOR_DRAWS = 2000
_WHOLE = 0.995


def is_own_transform(transform: Transform | None) -> bool:
    """Whether its Jacobian is the user's work."""
    if transform is not None and hasattr(transform, "transform_list"):
        return any(map(is_own_transform, transform.transform_list))
    return transform is not None and not type(transform).__module__.startswith("pymc.")


def _is_default(transform: Transform, variable: Variable) -> bool:
    default = _default_transform(variable.owner.op, variable)
    if type(transform) is not type(default):
        return False
    if hasattr(default, "args_fn"):  # each call makes a new function for the bounds, from the same code
        return getattr(transform.args_fn, "__code__", None) is default.args_fn.__code__
    return getattr(transform, "zerosum_axes", None) == getattr(default, "zerosum_axes", None)


def _share(holds: Variable) -> float | None:
    """Of the prior's draws, those in which every element holds. None if the prior cannot be sampled."""
    try:
        with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
            return float(pm.draw(holds.all(), _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE").mean())
    except (NotImplementedError, ValueError):
        return None


def _sentence(cause: str, share: float | None) -> str | None:
    if share is None:
        return f"{cause} may leave out part of its prior, which PyMC does not renormalise."
    if share > _WHOLE:
        return None
    return f"{cause} keeps only about {share:.0%} of its prior, and PyMC does not renormalise it."


def cut_by_transform(model: pm.Model, variable: Variable) -> str | None:
    transform = model.rvs_to_transforms[variable]
    if transform is None or _is_default(transform, variable):
        return None
    back = transform.backward(forward(model, variable), *variable.owner.inputs)
    share = _share(pytensor.tensor.isclose(as_tensor(variable), as_tensor(back), rtol=1e-4, atol=1e-6))
    return _sentence(f"The transform of {variable.name}", share)


def cut_scales(variable: Variable) -> str | None:
    """`LKJCholeskyCov` uses only the positive part of its `sd_dist`."""
    scales = variable.owner.inputs[-1]
    if getattr(_default_transform(scales.owner.op, scales), "name", None) in ("log", "logodds"):
        return None
    return _sentence(f"As standard deviations are positive, the sd_dist of {variable.name}", _share(scales >= 0))
