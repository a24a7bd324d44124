"""The hierarchical EV model against restricted ones, by bridge sampling and by Savage-Dickey."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxbridge as jb
from jaxbridge import igt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", help="IGT data; simulated if left out")
parser.add_argument("--subjects", type=int, default=30, help="to simulate")
parser.add_argument("--draws", type=int, default=8000, help="in each chain of the full model, to fill its tails")
parser.add_argument("--means", nargs="+", default=["mu_w", "mu_a", "mu_c"])
arguments = parser.parse_args()
data = igt.read_igt(arguments.data) if arguments.data else igt.simulate(jax.random.key(0), arguments.subjects)


def fit(seed, fixed, **options):
    sampling_key, bridge_key = jax.random.split(jax.random.key(seed))
    draws = igt.fit_hierarchical(sampling_key, data, fixed=fixed, progress=True, **options)
    posterior = igt.hierarchical_posterior(draws, data, fixed=fixed)
    return draws, jb.bridge_sample(bridge_key, posterior)


def cell(value, result):
    return f"{value:9.3f} ± {result.mcse:.3f} {'' if result.reliable else 'NOT RELIABLE':<12}"


draws, full = fit(1, {}, num_samples=arguments.draws)
rows = [f"{'model':<14} {'log Z':<30}{'log BF, bridge':<30}log BF, Savage-Dickey"]
rows.append(f"{'full':<14} {cell(full.log_ml, full)}")
figure, axes = plt.subplots(1, len(arguments.means), figsize=(12, 3.8), layout="constrained", squeeze=False)
for seed, (name, ax) in enumerate(zip(arguments.means, axes[0], strict=True), start=2):
    # As in the paper, restrict each mean to a point where its prior and posterior cross.
    crossings = jb.savage_dickey(draws[name], draws[name].mean(), dist.Normal()).crossings()
    point = round(float(np.max(crossings)), 3)
    ratio, (_, restricted) = jb.savage_dickey(draws[name], point, dist.Normal()), fit(seed, {name: point})
    factor = jb.bayes_factor(full, restricted)
    cells = cell(restricted.log_ml, restricted) + cell(factor.log_bf, factor) + cell(ratio.log_bf, ratio)
    rows.append(f"{f'{name} = {point}':<14} {cells}")
    jb.plots.savage_dickey(ratio, ax=ax).set_xlabel(name)
print("\n".join(rows))
figure.savefig("ev_hierarchical.png")
