"""The EV model under the paper's names, and as a NumPyro model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxbridge import InputError
from jaxbridge.igt._data import IGTData
from jaxbridge.igt._models import EV

MEANS = ("mu_w", "mu_a", "mu_c")
_MAX_SIGMA = 1.5


def log_likelihood(w: ArrayLike, a: ArrayLike, c: ArrayLike, data: IGTData) -> jax.Array:
    """Each participant's log likelihood, for `w`, `a` and `c` in (0, 1) shaped (participant,).

    After trial t the chosen deck's valence moves by a((1 - w) gain + w loss - valence), and the next
    choice follows softmax((t / 10)^(4c - 2) valences).
    """
    return EV.log_likelihood({"w": w, "a": a, "c": c}, data)


def hierarchical_model(data: IGTData, fixed: Mapping[str, float] | None = None) -> None:
    """The paper's model: probit w, a and c are mu + sigma z, with mu ~ Normal(0, 1), sigma ~ Uniform(0, 1.5).

    Its sites are mu_w, mu_a, mu_c, sigma (3,) and z (3, participant). `fixed` holds any of the means at a
    value, as in `{"mu_a": -0.604}`, which gives a restricted model.
    """
    fixed = fixed or {}
    if unknown := sorted(set(fixed) - set(MEANS)):
        raise InputError(f"Cannot fix {unknown[0]}. The group means are {', '.join(MEANS)}.")
    mu = jnp.stack([fixed[name] if name in fixed else numpyro.sample(name, dist.Normal()) for name in MEANS])
    sigma = numpyro.sample("sigma", dist.Uniform(0, _MAX_SIGMA).expand([3]).to_event())
    z = numpyro.sample("z", dist.Normal().expand([3, data.n_subjects]).to_event())
    w, a, c = ndtr(mu[:, None] + sigma[:, None] * z)
    numpyro.factor("choices", log_likelihood(w, a, c, data))
