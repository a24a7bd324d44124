"""Fit a hierarchical prior to many studies with optax, by differentiating their evidence through one batch.

Each study has its own mean and 20 participants. All share the SD between participants, which is to be learnt.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import jaxbridge as jb

STUDIES, PEOPLE = 16, 20
random = np.random.default_rng(0)
scores = random.normal(random.normal(random.normal(size=(STUDIES, 1)), 1.5, (STUDIES, PEOPLE)))


def log_density(p, y, sd):
    return norm.logpdf(p["mean"]) + jnp.sum(norm.logpdf(p["ability"], p["mean"], sd) + norm.logpdf(y, p["ability"]))


def sample(key, y, sd):
    """Exact draws, as this model allows. NUTS could run here in their place."""
    noise, variance = jax.random.normal(key, (2, 500, 1 + PEOPLE)), 1 / (1 + PEOPLE / (1 + sd**2))
    mean, weight = variance * y.sum() / (1 + sd**2) + variance**0.5 * noise[..., 0], sd**2 / (1 + sd**2)
    return {"mean": mean, "ability": weight * y + (1 - weight) * mean[..., None] + weight**0.5 * noise[..., 1:]}


@jax.jit
@jax.value_and_grad
def loss(log_sd, key):
    def make_posterior(key, y):
        # The draws are made at the present SD, and the derivative acts on the density alone.
        draws = sample(key, y, jnp.exp(jax.lax.stop_gradient(log_sd)))
        return jb.Posterior(log_density, draws, args=(y, jnp.exp(log_sd)))

    return -jb.bridge_batch(key, make_posterior, scores).log_ml.mean()


optimiser, log_sd = optax.sgd(0.04), jnp.float32(0.0)
state = optimiser.init(log_sd)
for step in range(15):
    value, slope = loss(log_sd, jax.random.key(step))
    print(f"SD {jnp.exp(log_sd):.3f}: mean log marginal likelihood {-value:.3f}")
    update, state = optimiser.update(slope, state)
    log_sd = optax.apply_updates(log_sd, update)
