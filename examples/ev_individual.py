"""Each participant's marginal likelihood: the bridge against importance sampling."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import rdata

from jaxbridge import igt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", type=Path, help="IGT data; simulated if left out")
parser.add_argument("--subjects", type=int, default=30, help="to simulate")
arguments = parser.parse_args()

data = igt.read_igt(arguments.data) if arguments.data else igt.simulate(jax.random.key(0), arguments.subjects)
bridge, importance = igt.individual_evidence(jax.random.key(1), data, progress=True)
print(bridge)

others = {"jaxbridge's importance sampling": importance.log_ml}
if arguments.data:
    published = (arguments.data if arguments.data.is_dir() else arguments.data.parent) / "DataSteingroever.rdata"
    if published.exists():
        others["Steingroever et al. (2016)"] = np.log(np.ravel(rdata.read_rda(published)["marg.like"]))

figure, (scatter, gap) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for (name, values), marker in zip(others.items(), "ox", strict=False):
    print(f"RMS difference from {name}: {np.sqrt(np.mean((values - bridge.log_ml) ** 2)):.4f}")
    scatter.plot(bridge.log_ml, values, marker, fillstyle="none", label=name)
    gap.plot(bridge.log_ml, values - bridge.log_ml, marker, fillstyle="none")
scatter.axline((bridge.log_ml[0],) * 2, slope=1, color="grey", linewidth=0.5)
scatter.set(xlabel="log Z by bridge sampling", ylabel="log Z by importance sampling")
gap.set(xlabel="log Z by bridge sampling", ylabel="difference")
scatter.legend()
figure.savefig("ev_individual.png")
