"""Posteriors with several modes, with no option set. Run `python -m benchmarks.modes [--ier FILE]`."""

import argparse
import warnings

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import special, stats

import jaxbridge as jb
from benchmarks import multimodal


def sampler(case, draws=1000, **kernel):
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    return MCMC(NUTS(case.model, **kernel), num_warmup=500, num_samples=draws, **options)


def report(label, results, log_z):
    off, mcse = np.array([[result.log_ml - log_z, result.mcse] for result in results]).T
    right, reliable = np.abs(off) < 3 * mcse, np.array([result.reliable for result in results])
    figures = f"{np.sqrt(np.mean(off**2)):.2g} | {mcse.mean():.2g} | {right.sum()} | {reliable.sum()}"
    print(f"| {label} | {len(off)} | {figures} | {np.sum(reliable & ~right)} |", flush=True)


def mixtures():
    for components in (2, 3, 5, 8):
        case, random = multimodal.separated_mixture(components), np.random.default_rng(0)
        mcmc, centres = sampler(case), 14.0 * (np.arange(components) - (components - 1) / 2)
        for label, second in (("one labelling", centres), ("two labellings", np.roll(centres, 1))):
            start = {"means": np.stack([centres, second]), "weights": random.normal(0, 0.1, (2, components - 1))}
            mcmc.run(jax.random.key(0), *case.args, init_params=start)
            report(f"{components} components, {label}", [jb.bridge_sample(jax.random.key(1), mcmc)], case.log_z)


def two_modes(sizes=(2, 10, 50), runs=100):
    for size in sizes:
        posteriors = (multimodal.two_modes(size, seed).posterior(seed=seed) for seed in range(runs))
        results = [jb.bridge_sample(jax.random.key(seed), one) for seed, one in enumerate(posteriors)]
        report(f"two modes in {size} dimensions", results, 0.0)


def _exchange_rate_density(x, y):
    """Written apart from the model, in NumPy. A row of `x` is the loadings below, then the logs of the rest."""
    loadings, (diagonal, variances) = np.zeros((len(x), 6, 2)), np.split(np.exp(x[:, 9:]), [2], 1)
    loadings[:, *np.tril_indices(6, -1, 2)], loadings[:, [0, 1], [0, 1]] = x[:, :9], diagonal
    covariance = loadings @ loadings.mT + variances[..., None] * np.eye(6)
    squares = np.einsum("nij,ij->n", np.linalg.inv(covariance), y.T @ y)
    likelihood = -(squares + len(y) * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    priors = (
        stats.norm.logpdf(x[:, :9]),
        stats.halfnorm.logpdf(diagonal),
        stats.invgamma.logpdf(variances, 1.1, 0, 0.05),
    )
    return likelihood + np.hstack([*priors, x[:, 9:]]).sum(1)


def exchange_rates_by_importance(case, points=500_000):
    """The mass on each side of zero of the second factor's last loading, by plain importance sampling."""
    for sign in (1, -1):
        below = np.where(np.tril_indices(6, -1, 2)[1] == 1, 0.5 * sign, 0.5)
        start = {"below": below, "diagonal": np.array([0.8, 0.05]), "variances": np.full(6, 0.3)}
        mcmc = sampler(case, 4000, init_strategy=init_to_value(values=start))
        mcmc.run(jax.random.key(0), *case.args)
        draws = mcmc.get_samples()
        x = np.hstack([draws["below"], np.log(draws["diagonal"]), np.log(draws["variances"])])
        proposal = stats.multivariate_t(x.mean(0), np.cov(x.T), df=6, seed=0)
        x = proposal.rvs(points)
        log_w = np.where(sign * x[:, 8] > 0, _exchange_rate_density(x.clip(-12, 4), *case.args), -np.inf)
        log_w -= proposal.logpdf(x)
        error = np.sqrt(np.sum(special.softmax(log_w) ** 2))
        print(f"loadings of sign {sign:+}: {special.logsumexp(log_w) - np.log(points):.3f} ± {error:.3f}", flush=True)


def exchange_rates(path, seeds=10):
    case, results = multimodal.exchange_rates(path), []
    exchange_rates_by_importance(case)
    mcmc = sampler(case, 2000)
    for seed in range(seeds):
        mcmc.run(jax.random.key(seed), *case.args)
        results.append(jb.bridge_sample(jax.random.key(100 + seed), mcmc))
    report("ier, two factors", results, case.log_z)
    print([f"{result.log_ml:.3f}" for result in results])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ier", help="a CSV file of the exchange rates of West and Harrison (1997)")
    path = parser.parse_args().ier
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    print("| posterior | runs | RMSE | mean mcse | within three errors | reliable | wrong and reliable |")
    if path:
        exchange_rates(path)
    mixtures()
    two_modes()
