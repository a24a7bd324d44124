"""Two successes in ten under a uniform prior, Z = 1/11, by the four estimators of Gronau et al. (2017)."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxbridge as jb

# The paper's printed draws.
prior_draws = [0.58, 0.76, 0.03, 0.93, 0.27, 0.97, 0.45, 0.46, 0.18, 0.64, 0.06, 0.15]
importance_draws = [0.11, 0.07, 0.32, 0.25, 0.41, 0.39, 0.25, 0.13, 0.64, 0.26, 0.74, 0.92]
batch_a = [0.22, 0.16, 0.09, 0.35, 0.06, 0.27, 0.26, 0.41, 0.20, 0.43, 0.21, 0.12]
batch_b = [0.15, 0.21, 0.24, 0.18, 0.12, 0.22, 0.15, 0.22, 0.23, 0.26, 0.29, 0.28]
proposal_draws = [-1.11, -0.63, -1.48, -0.59, -0.48, -0.69, -0.74, -0.51, -0.82, -1.54, -0.76, -0.96]


def likelihood(rate):
    return dist.Binomial(10, rate).log_prob(2)


def posterior(draws):
    return jb.Posterior(likelihood, draws, support=(0, 1), num_chains=1)


def on_probit_scale(x):
    return np.exp(likelihood(stats.norm.cdf(x))) * stats.norm.pdf(x)


def log_ratio(x):
    return np.log(on_probit_scale(x)) - normal.log_prob(x)


key = jax.random.key(0)
mixture = jb.proposals.uniform_beta(0.232, 0.014)
thinned, normal = jb.proposals.thinned_normal(-0.793, 0.423), dist.Normal(-0.793, 0.423)

with warnings.catch_warnings():
    warnings.simplefilter("ignore", jb.ReliabilityWarning)  # twelve draws are rightly called too few
    ratios = log_ratio(stats.norm.ppf(batch_b)), log_ratio(np.array(proposal_draws))
    printed = {
        "naive": jb.naive_monte_carlo(key, likelihood, proposal_draws=prior_draws),
        "importance": jb.importance_sample(key, likelihood, mixture, proposal_draws=importance_draws),
        "harmonic mean": jb.harmonic_mean(key, posterior(batch_a), thinned),
        "bridge": jb.solve_bridge(*ratios, solver="plain", use_ess=False),
    }
many = posterior(np.random.default_rng(0).beta(3, 9, 4000))
fresh = [
    jb.naive_monte_carlo(key, likelihood, dist.Uniform()),
    jb.importance_sample(key, likelihood, mixture),
    jb.harmonic_mean(key, many, thinned),
    jb.bridge_sample(key, many),
]
print(f"{'Z = 0.09091':<14} {'12 draws':>9}  thousands of draws")
for (name, small), large in zip(printed.items(), fresh, strict=True):
    print(f"{name:<14} {np.exp(small.log_ml):9.4f}  {np.exp(large.log_ml):.5f} ± {large.cv:.2%}")

rate, probit = np.linspace(0.001, 0.999, 300), np.linspace(-2.5, 1, 300)
panels = [
    ("Naive: the prior", rate, dist.Uniform(), prior_draws),
    ("Importance sampling: fat tails", rate, mixture, importance_draws),
    ("Harmonic mean: thin tails", probit, thinned, stats.norm.ppf(batch_a)),
    ("Bridge: overlap is enough", probit, normal, proposal_draws),
]
figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), layout="constrained")
for ax, (title, x, density, draws) in zip(axes.flat, panels, strict=True):
    ax.plot(x, stats.beta.pdf(x, 3, 9) if x is rate else 11 * on_probit_scale(x), label="posterior")
    ax.plot(x, np.exp(density.log_prob(x)), "--", label="g")
    ax.plot(draws, np.zeros(12), "k|", markersize=12, label="draws")
    ax.set(title=title, xlabel="rate" if x is rate else "probit of the rate", ylabel="density")
axes[0, 0].legend()
figure.savefig("beta_binomial.png")
