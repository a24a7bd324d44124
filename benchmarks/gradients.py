"""Do the errors of `jaxbridge.gradient` mean what they say? Run `python -m benchmarks.gradients`.

Each model is conjugate, so its draws and its derivative are exact. Every seed gets 4 fresh chains of 1,000.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import jaxbridge as jb

COUNTS = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(2, 2, 20))
CELLS, Y = np.array([5, 0, 2, 9]), np.random.default_rng(2).normal(1, 2, 12)


def poisson_rates(random):
    """The shape of a gamma prior on twenty rates."""

    def log_density(rate, shape):
        return jnp.sum(dist.Gamma(shape, 0.5).log_prob(rate) + dist.Poisson(rate).log_prob(COUNTS))

    draws = random.gamma(2 + COUNTS, 1 / 1.5, (4, 1000, len(COUNTS)))
    exact = np.sum(special.digamma(2 + COUNTS) - special.digamma(2) + np.log(0.5 / 1.5))
    return jb.Posterior(log_density, draws, support=(0, None), args=(2.0,)), 2.0, exact


def multinomial(random):
    """The concentration of a Dirichlet prior."""

    def log_density(p, weight):
        return dist.Dirichlet(weight * jnp.ones(4)).log_prob(p) + jnp.sum(CELLS * jnp.log(p))

    exact = np.sum(special.digamma(1.5 + CELLS) - special.digamma(1.5) + special.digamma(6) - special.digamma(22))
    draws = random.dirichlet(1.5 + CELLS, (4, 1000))
    return jb.Posterior(log_density, draws, support=dist.constraints.simplex, args=(1.5,)), 1.5, exact


def normal_mean_and_variance(random):
    """The weight of a prior on a mean, whose variance is unknown too."""

    def log_density(p, weight):
        prior = dist.InverseGamma(2.0, 3.0).log_prob(p["v"]) + dist.Normal(0, (p["v"] / weight) ** 0.5).log_prob(p["m"])
        return prior + dist.Normal(p["m"], p["v"] ** 0.5).log_prob(Y).sum()

    total, shape = 0.5 + len(Y), 2 + len(Y) / 2
    rate = 3 + (Y @ Y - Y.sum() ** 2 / total) / 2
    variance = rate / random.gamma(shape, size=(4, 1000))
    draws = {"m": random.normal(Y.sum() / total, np.sqrt(variance / total)), "v": variance}
    exact = (1 / 0.5 - 1 / total - shape / rate * (Y.sum() / total) ** 2) / 2
    return jb.Posterior(log_density, draws, support={"v": (0, None)}, args=(0.5,)), 0.5, exact


def success_rates(random):
    """The first shape of a beta prior on four rates of success, each seen in ten trials."""

    def log_density(rate, shape):
        return jnp.sum(dist.Beta(shape, 2.0).log_prob(rate) + dist.Binomial(10, rate).log_prob(CELLS))

    exact = np.sum(special.digamma(1.5 + CELLS) - special.digamma(13.5) - special.digamma(1.5) + special.digamma(3.5))
    draws = random.beta(1.5 + CELLS, 12 - CELLS, (4, 1000, len(CELLS)))
    return jb.Posterior(log_density, draws, support=(0, 1), args=(1.5,)), 1.5, exact


MODELS = {model.__name__: model for model in (poisson_rates, multinomial, success_rates, normal_mean_and_variance)}


def study(name, seeds):
    """Each run's distance from the exact derivative, and its reported error."""
    rows = []
    for seed in seeds:
        posterior, setting, exact = MODELS[name](np.random.default_rng(seed))
        found = jb.gradient(jax.random.key(seed), posterior.with_args, setting)
        rows.append((found.value - exact, found.mcse))
    return np.transpose(rows)


if __name__ == "__main__":
    print("| model | runs | RMSE | mean mcse | coverage |")
    for name in MODELS:
        off, mcse = study(name, range(200))
        covered = np.mean(np.abs(off) <= 1.96 * mcse)
        print(
            f"| {name} | {len(off)} | {np.sqrt(np.mean(off**2)):.2g} | {mcse.mean():.2g} | {covered:.1%} |", flush=True
        )
