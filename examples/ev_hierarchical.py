"""The hierarchical EV model, fitted by NUTS, against restricted ones: by bridge sampling and by Savage-Dickey."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb
from jaxbridge import igt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", help="IGT data; simulated if left out")
parser.add_argument("--subjects", type=int, default=30, help="to simulate")
parser.add_argument("--trials", type=int, default=100, help="to simulate")
parser.add_argument("--draws", type=int, default=2000, help="in each of two chains")
parser.add_argument("--target-mcse", type=float, default=0.05)
parser.add_argument("--means", nargs="*", default=["mu_w", "mu_a", "mu_c"], help="to restrict, if any")
arguments = parser.parse_args()
if arguments.data:
    data = igt.read_igt(arguments.data)
else:
    data = igt.simulate(jax.random.key(0), arguments.subjects, arguments.trials)


def fit(seed, fixed):
    sampling_key, bridge_key = jax.random.split(jax.random.key(seed))
    kernel = NUTS(igt.hierarchical_model, target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=arguments.draws, num_chains=2, chain_method="vectorized")
    mcmc.run(sampling_key, data, fixed)
    return mcmc.get_samples(group_by_chain=True), jb.bridge_sample(bridge_key, mcmc, target_mcse=arguments.target_mcse)


def cell(value, result):
    return f"{value:9.3f} ± {result.mcse:.3f} {'' if result.reliable else 'NOT RELIABLE':<12}"


draws, full = fit(1, {})
print(full)
rows, ratios = [f"{'model':<14} {'log Z':<30}{'log BF, bridge':<30}log BF, Savage-Dickey"], {}
for seed, name in enumerate(arguments.means, start=2):
    # As in the paper, restrict each mean to a point where its prior and posterior cross.
    crossings = jb.savage_dickey(draws[name], draws[name].mean(), dist.Normal()).crossings()
    point = round(float(np.max(crossings)), 3)
    ratios[name] = ratio = jb.savage_dickey(draws[name], point, dist.Normal())
    _, restricted = fit(seed, {name: point})
    factor = jb.bayes_factor(full, restricted)
    cells = cell(restricted.log_ml, restricted) + cell(factor.log_bf, factor) + cell(ratio.log_bf, ratio)
    rows.append(f"{f'{name} = {point}':<14} {cells}")

if ratios:
    print("\n".join(rows))
    figure, axes = plt.subplots(1, len(ratios), figsize=(4 * len(ratios), 3.8), layout="constrained", squeeze=False)
    for (name, ratio), ax in zip(ratios.items(), axes[0], strict=True):
        jb.plots.savage_dickey(ratio, ax=ax).set_xlabel(name)
    figure.savefig("ev_hierarchical.png")
