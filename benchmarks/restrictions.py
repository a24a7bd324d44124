"""Are the errors of `restrict` true? `python -m benchmarks.restrictions [RUNS]` runs each case so many times."""

import dataclasses
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import integrate, stats

import jaxbridge as jb
from benchmarks.targets import normals


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal().expand([len(y)])), 1), obs=y)


@dataclasses.dataclass
class Means:
    """Standard normal priors, and one observation of each with an SD of one."""

    y: np.ndarray

    @property
    def log_z(self):
        return stats.norm.logpdf(self.y, 0, 2**0.5).sum()

    def posterior(self, seed, shape=(4, 1000), stickiness=0.0):
        draws = self.y / 2 + normals(seed, len(self.y), stickiness, shape) / 2**0.5
        return jb.Posterior.from_numpyro(model, {"m": draws}, model_args=(self.y,), groups=None, modes="off")

    def log_order(self):
        """The log Bayes factor for a rising order, by integrating one mean after another."""
        grid, below = np.linspace(-8, 8, 16001), 1
        for y in self.y:
            below = integrate.cumulative_trapezoid(below * stats.norm.pdf(grid, y / 2, 0.5**0.5), grid, initial=0)
        return math.log(below[-1]) + math.lgamma(len(self.y) + 1)


def rising(p):
    return (jnp.diff(p["m"]) > 0).all()


PAIR, FAR, THREE, TEN = (Means(np.array(y)) for y in ([1.5, 0.3], [9.95, 1], [0, 1, 0.5], np.linspace(-1, 1, 10)))
NEAR_ZERO = np.diff(stats.norm.cdf([[-0.1, 0.1]], [[0.75], [0]], [[0.5**0.5], [1]]))[:, 0]
# For each: the model, the condition, and its true log Bayes factor against no restriction.
CASES = {
    "direction": (PAIR, lambda p: p["m"][0] > 0, stats.norm.logcdf(1.5 / 2**0.5) + math.log(2)),
    "contrast": (PAIR, lambda p: p["m"][0] < p["m"][1], stats.norm.logcdf(-0.6) + math.log(2)),
    "interval": (PAIR, lambda p: abs(p["m"][0]) < 0.1, math.log(NEAR_ZERO[0] / NEAR_ZERO[1])),
    "order of three": (THREE, rising, THREE.log_order()),
    "far side": (FAR, lambda p: p["m"][0] < 0, stats.norm.logcdf(-9.95 / 2**0.5) + math.log(2)),
    "order of ten": (TEN, rising, TEN.log_order()),
}


def run(case, seed):
    means, condition, truth = CASES[case]
    evidence = jb.restrict(jax.random.key(seed), means.posterior(seed, stickiness=0.5), condition)
    return float(evidence.log_ml) - means.log_z - truth, float(evidence.mcse)


if __name__ == "__main__":
    print("| restriction | runs | bias | RMSE | mean mcse | coverage |\n|---|---|---|---|---|---|")
    count, pooled = int(sys.argv[1]) if sys.argv[1:] else 34, []
    for number, case in enumerate([*CASES, "all"]):
        found = [run(case, number * count + seed) for seed in range(count)] if case in CASES else pooled
        pooled = pooled + found
        off, mcse = np.transpose(found)
        coverage = np.mean(abs(off) < 1.96 * mcse)
        figures = f"{off.mean():+.4f} | {np.sqrt(np.mean(off**2)):.4f} | {mcse.mean():.4f} | {coverage:.1%}"
        print(f"| {case} | {len(off)} | {figures} |", flush=True)
