"""Points on the scale that the user's sampler knows."""

import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxbridge._density import support
from jaxbridge._density.build import Index, Model, constrained_part
from jaxbridge._density.target import Target
from jaxbridge._modes.landscape import Rows
from jaxbridge._tracing.linalg import serially
from jaxbridge._tracing.program import Binding


def site_values(
    target: Target, kinds: tuple[str, ...], model: Model, binding: Binding, points: Rows
) -> dict[str, np.ndarray]:
    """The constrained value of each site at each point. A bound may depend on other sites, so the model is run."""
    names, (anchors, inputs) = [name for name, _ in target.sites], target.inputs[1]

    def values_at(x: jax.Array) -> list[jax.Array]:
        free, values = target.unflatten(x), {}

        def visit(name: str, constraint: Constraint, at: Index | None = None) -> jax.Array:
            site = names.index(name)
            if at is not None:
                return constrained_part(free[site], constraint, kinds[site], anchors[site], at)
            values[name] = support.constrain(free[site], constraint, kinds[site], anchors[site])[0]
            return values[name]

        model(visit, binding.arguments(inputs))
        return [values[name] for name in names]

    values = jax.jit(jax.vmap(serially(values_at)))(points.astype(target.draws.dtype))
    return dict(zip(names, jax.device_get(values), strict=True))
