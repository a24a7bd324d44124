"""A Bayes factor against the width of its prior, from one set of draws."""

import jax
import numpy as np
import numpyro.distributions as dist

import jaxbridge as jb

y = np.random.default_rng(0).normal(0.6, 1, 20)


def log_density(effect, width):
    return dist.Normal(0, width).log_prob(effect) + dist.Normal(effect, 1).log_prob(y).sum()


# Exact posterior draws at width 1; any sampler's would do.
draws = np.random.default_rng(1).normal(y.sum() / 21, 21**-0.5, (4, 1000))
posterior = jb.Posterior(log_density, draws, args=(1.0,))
null = jb.Evidence(dist.Normal().log_prob(y).sum(), 0.0)

widths = np.geomspace(0.1, 5, 15)
evidence = jb.reweight(jax.random.key(0), posterior, [posterior.with_args(width) for width in widths])
factors = jb.bayes_factor(evidence, null)
print(factors)
ax = jb.plots.sensitivity(widths, factors)
ax.set(xscale="log", xlabel="prior width")
ax.figure.savefig("prior_sensitivity.png")
