"""Eight schools (Rubin 1981) from BlackJAX positions. The marginal likelihood is exp(-31.311)."""

import blackjax
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxbridge as jb

y, sigma = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12]), jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def log_density(p):
    tau = jnp.exp(p["log_tau"])
    prior = dist.Normal(0, 5).log_prob(p["mu"]) + dist.HalfCauchy(5).log_prob(tau) + p["log_tau"]  # the Jacobian
    return prior + (dist.Normal().log_prob(p["z"]) + dist.Normal(p["mu"] + tau * p["z"], sigma).log_prob(y)).sum()


def chain(key):
    warmup_key, key = jax.random.split(key)
    start = {"mu": 0.0, "log_tau": 0.0, "z": jnp.zeros(8)}
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(warmup_key, start, 500)
    step = blackjax.nuts(log_density, **tuned).step
    return jax.lax.scan(lambda s, k: (s := step(k, s)[0], s.position), state, jax.random.split(key, 1000))[1]


positions = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
evidence = jb.bridge_sample(jax.random.key(1), jb.Posterior(log_density, positions))
print(evidence)
