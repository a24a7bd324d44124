"""Model recovery: simulate many small studies of the gambling task, and see which model each one prefers.

In half of the studies the mean weight of losses is 0 on the probit scale, as the restricted EV model says. In the
others it is -1.5. One batch fits both models to every study by NUTS, and estimates their evidence.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special

import jaxbridge as jb
from jaxbridge import igt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--studies", type=int, default=100)
parser.add_argument("--save", help="a folder, from which a run that was cut off resumes")
arguments = parser.parse_args()
PEOPLE, TRIALS, SD, TYPICAL = 6, 40, 0.3, np.array([0.0, -0.5, 0.0])


def model(data, is_free):
    """The restricted model ignores the first mean, whose prior then integrates to one."""
    mu = numpyro.sample("mu", dist.Normal().expand([3])) * jnp.array([is_free, 1, 1])
    probits = mu[:, None] + SD * numpyro.sample("z", dist.Normal().expand([3, PEOPLE]))
    numpyro.factor("choices", igt.log_likelihood(*jax.scipy.special.ndtr(probits), data))


def fit(key, member):
    mcmc = MCMC(NUTS(model, max_tree_depth=5), num_warmup=200, num_samples=600, progress_bar=False)
    mcmc.run(key, *member)
    return mcmc


def simulate(number):
    means = TYPICAL + [-1.5 * (number % 2), 0, 0]
    values = special.ndtr(np.random.default_rng(number).normal(means[:, None], SD, (3, PEOPLE)))
    return igt.simulate_model(jax.random.key(number), "ev", dict(zip("wac", values, strict=True)), PEOPLE, TRIALS)


studies = [simulate(number) for number in range(arguments.studies)]
members = jax.tree.map(lambda *x: np.stack(x), *[(study, is_free) for study in studies for is_free in (1.0, 0.0)])
evidence = jb.bridge_batch(
    jax.random.key(0), fit, members, method="warp3", target_mcse=0.1, save=arguments.save, progress=True
)
factor = jb.bayes_factor(evidence[0::2], evidence[1::2])
for name, log_bf in (("restricted", factor.log_bf[0::2]), ("free", factor.log_bf[1::2])):
    print(f"Simulated from the {name} model: {np.sum(log_bf > 0)} of {len(log_bf)} studies prefer the free one.")
print(f"{np.sum(factor.reliable)} of {arguments.studies} Bayes factors are reliable.")
