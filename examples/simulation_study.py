"""NUTS and the bridge for many data sets in one compiled program. Run it again to resume."""

import argparse
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sets", type=int, default=1000)
parser.add_argument("--part", type=int, default=250, help="data sets in each saved part")
arguments = parser.parse_args()
data = np.random.default_rng(0).normal(0.3, 1, (arguments.sets, 20))


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal())), obs=y)


def fit(key, y):
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(key, y)
    return mcmc


parts = []
for first in range(0, arguments.sets, arguments.part):
    members = data[first : first + arguments.part]
    path = Path(f"study-{first}-{first + len(members)}.json")
    if not path.exists():
        jb.bridge_batch(jax.random.key(0), fit, members, first=first, progress=True).save(path)
    parts.append(jb.load(path))

log_bf = np.concatenate([part.log_ml for part in parts]) - dist.Normal().log_prob(data).sum(1)
reliable = sum(part.reliable.sum() for part in parts)
print(f"{reliable} of {len(data)} reliable; a Bayes factor above 3 in {np.mean(log_bf > np.log(3)):.0%}")
