"""How many components does a mixture need? Each fit sees one labelling of them, and jaxbridge counts all."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--most", type=int, default=4, help="components to try")
most = parser.parse_args().most

random = np.random.default_rng(0)
y = random.normal(random.choice([-5.0, 0.0, 5.0], 120))


def model(y, components):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(components, 4.0))) if components > 1 else jnp.ones(1)
    means = numpyro.sample("means", dist.Normal(0, 5).expand([components]))
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means)), obs=y)


results = {}
for components in range(1, most + 1):
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(components), y, components)
    results[f"K = {components}"] = jb.bridge_sample(jax.random.key(0), mcmc)

comparison = jb.compare(results)
print(comparison)
jb.plots.comparison(comparison).figure.savefig("mixture_components.png")
