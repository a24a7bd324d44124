"""The EV model under the paper's names, and as a NumPyro model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxbridge import InputError, Posterior
from jaxbridge._types import Array
from jaxbridge.igt._data import IGTData
from jaxbridge.igt._fit import fit
from jaxbridge.igt._models import EV

MEANS = ("mu_w", "mu_a", "mu_c")
_MAX_SIGMA = 1.5
_FUNNEL = 0.35  # an SD of log sigma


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
    mu, sigma = _shared_sites(fixed or {})
    z = numpyro.sample("z", dist.Normal().expand([3, data.n_subjects]).to_event())
    w, a, c = ndtr(mu + sigma * z)
    numpyro.factor("choices", log_likelihood(w, a, c, data))


def _centred_model(data: IGTData, fixed: Mapping[str, float]) -> None:
    w, a, c = ndtr(
        numpyro.sample("probits", dist.Normal(*_shared_sites(fixed)).expand([3, data.n_subjects]).to_event())
    )
    numpyro.factor("choices", log_likelihood(w, a, c, data))


def hierarchical_posterior(
    draws: Mapping[str, Array], data: IGTData, *, fixed: Mapping[str, float] | None = None
) -> Posterior:
    """The draws of `fit_hierarchical`, ready for `bridge_sample`.

    The bridge needs half the particles on the probits themselves that it needs on z, since there a
    participant's ridges stay put as mu and sigma move, unless a sigma comes near zero.
    """
    fixed, sigma = dict(fixed or {}), np.asarray(draws["sigma"])
    if np.log(sigma).std((0, 1)).max() > _FUNNEL:
        return Posterior.from_numpyro(hierarchical_model, draws, model_args=(data, fixed), groups={"z": 1})
    mu = np.stack(
        [np.broadcast_to(fixed[name] if name in fixed else draws[name], sigma.shape[:2]) for name in MEANS], -1
    )
    centred = {name: site for name, site in draws.items() if name != "z"}
    centred["probits"] = mu[..., None] + sigma[..., None] * draws["z"]
    return Posterior.from_numpyro(_centred_model, centred, model_args=(data, fixed), groups={"probits": 1})


def _shared_sites(fixed: Mapping[str, float]) -> tuple[jax.Array, jax.Array]:
    if unknown := sorted(set(fixed) - set(MEANS)):
        raise InputError(f"Cannot fix {unknown[0]}. The group means are {', '.join(MEANS)}.")
    mu = jnp.stack([fixed[name] if name in fixed else numpyro.sample(name, dist.Normal()) for name in MEANS])
    sigma = numpyro.sample("sigma", dist.Uniform(0, _MAX_SIGMA).expand([3]).to_event())
    return mu[:, None], sigma[:, None]


def fit_hierarchical(
    key: jax.Array,
    data: IGTData,
    *,
    fixed: Mapping[str, float] | None = None,
    num_samples: int = 300,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """Draws of the sites of `hierarchical_model` from `fit`, as two chains of at least `num_samples` each."""
    found = fit(key, EV, data, fixed=fixed, num_samples=num_samples, progress=progress)._draws
    mu, sigma, values = (part.reshape(2, -1, *part.shape[2:]) for part in found)
    means = {name: mu[..., row, 0] for row, name in enumerate(MEANS) if name not in (fixed or {})}
    return means | {"sigma": sigma[..., 0], "z": (values - mu) / sigma}
