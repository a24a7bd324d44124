"""Choose a prior's width by climbing log Z with optax, drawing afresh only when the weights degrade."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax

import jaxbridge as jb

y = np.random.default_rng(0).normal(0, 2.5, 8)


def log_density(effects, log_width):
    return (dist.Normal(0, jnp.exp(log_width)).log_prob(effects) + dist.Normal(effects, 1).log_prob(y)).sum()


def sample(seed, log_width):
    """Exact posterior draws; any sampler's would do."""
    pull = 1 / (1 + np.exp(-2 * log_width))
    draws = np.random.default_rng(seed).normal(pull * y, np.sqrt(pull), (4, 1000, len(y)))
    return jb.Posterior(log_density, draws, args=(log_width,))


def loss(log_width, posterior):
    evidence = jb.reweight(jax.random.key(0), posterior, posterior.with_args(log_width))
    return -evidence.log_ml, evidence


gradient_of = jax.jit(jax.grad(loss, has_aux=True))
log_width, optimiser = jnp.array(-0.5), optax.adam(optax.cosine_decay_schedule(0.1, 80))
state, posterior, samplings = optimiser.init(log_width), sample(0, log_width), 1
for step in range(1, 81):
    gradient, evidence = gradient_of(log_width, posterior)
    if not evidence.reliable or evidence.mcse > 0.02:
        posterior, samplings = sample(step, log_width), samplings + 1
        gradient, evidence = gradient_of(log_width, posterior)
    updates, state = optimiser.update(gradient, state)
    log_width = optax.apply_updates(log_width, updates)

print(
    f"width {jnp.exp(log_width):.3f} after {samplings} samplings; the exact optimum is {np.sqrt(np.mean(y**2) - 1):.3f}"
)
