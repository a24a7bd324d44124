"""Four Poisson hierarchies in one batch, with NUTS inside."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxbridge as jb


def model(y):
    mu, sd = numpyro.sample("mu", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
    with numpyro.plate("groups", len(y)):
        numpyro.sample("y", dist.Poisson(jnp.exp(numpyro.sample("b", dist.Normal(mu, sd)))), obs=y)


def fit(key, y):
    mcmc = MCMC(
        NUTS(model), num_warmup=400, num_samples=1000, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(key, y)
    return mcmc


def by_quadrature(y):
    b, step = np.linspace(-8, 8, 1601, retstep=True)
    mu, sd = np.meshgrid(np.arange(-0.3, 1.3, 0.025), np.arange(0.5, 2.1, 0.025))
    each = stats.norm.pdf(b, mu[..., None], sd[..., None]) @ stats.poisson.pmf(y, np.exp(b)[:, None]) * step
    return special.logsumexp(np.log(each).sum(-1) + stats.norm.logpdf(mu) + stats.halfnorm.logpdf(sd), b=0.025**2)


random = np.random.default_rng(0)
counts = random.poisson(np.exp(0.5 + 1.2 * random.normal(size=(4, 200))))
evidence = jb.bridge_batch(jax.random.key(0), fit, counts)
errors = evidence.log_ml - np.array([by_quadrature(y) for y in counts])
print(evidence, errors)
assert np.all(np.abs(errors) < 3.5 * evidence.mcse)
