"""Does x predict y? Two NumPyro models, compared."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb

random = np.random.default_rng(0)
x = random.normal(size=50)
y = 0.5 * x + random.normal(size=50)


def model(x, y, sloped):
    slope = numpyro.sample("slope", dist.Normal()) if sloped else 0.0
    numpyro.sample("y", dist.Normal(slope * x, numpyro.sample("sd", dist.HalfNormal(2))), obs=y)


results = {}
for seed, (name, sloped) in enumerate({"slope": True, "null": False}.items()):
    nuts_key, bridge_key = jax.random.split(jax.random.key(seed))
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(nuts_key, x, y, sloped)
    results[name] = jb.bridge_sample(bridge_key, mcmc)

print(jb.bayes_factor(results["slope"], results["null"]))
print(jb.compare(results))
