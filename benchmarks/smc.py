"""BlackJAX's tempered SMC beside NUTS and a bridge, with sampling counted. Run `python -m benchmarks.smc`.

The model is a hierarchy of 50 normal groups, whose log Z is known by quadrature. Errors are real ones, over seeds.
"""

import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.smc import extend_params, resampling
from jax.scipy.stats import norm
from scipy import special, stats

import jaxbridge as jb

GROUPS, PARTICLES, SEEDS = 50, 4000, 8
Y = np.random.default_rng(0).normal(0.5, 1.2, GROUPS)


def log_likelihood(x):
    """Every coordinate has a standard normal prior: the mean, the log of the SD, and the groups' z-scores."""
    return norm.logpdf(Y, x[0] + jnp.exp(x[1]) * x[2:]).sum()


def model():
    numpyro.factor("y", log_likelihood(numpyro.sample("x", dist.Normal().expand([GROUPS + 2]))))


def truth():
    grid = np.linspace(-7, 3, 1001)
    each = [stats.multivariate_normal(cov=1 + (1 + np.exp(2 * g)) * np.eye(GROUPS)).logpdf(Y) for g in grid]
    return special.logsumexp(each + stats.norm.logpdf(grid), b=0.01)


@jax.jit
def by_smc(key):
    moves = extend_params({"step_size": 0.15, "inverse_mass_matrix": jnp.ones(GROUPS + 2), "num_integration_steps": 10})
    densities, hmc = (lambda x: norm.logpdf(x).sum(), log_likelihood), (blackjax.hmc.build_kernel(), blackjax.hmc.init)
    smc = blackjax.adaptive_tempered_smc(*densities, *hmc, moves, resampling.systematic, 0.7, num_mcmc_steps=5)

    def step(carry):
        number, state, log_z = carry
        state, info = smc.step(jax.random.fold_in(key, number), state)
        return number + 1, state, log_z + info.log_likelihood_increment

    start = smc.init(jax.random.normal(jax.random.fold_in(key, 0), (PARTICLES, GROUPS + 2)))
    return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, step, (1, start, 0.0))[2]


def by_bridge(key):
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(key)
    return jb.bridge_sample(key, mcmc).log_ml


if __name__ == "__main__":
    print("| program | first call, s | later calls, s | RMSE | error² × seconds |")
    for name, estimate in (("BlackJAX's tempered SMC", by_smc), ("NUTS and jaxbridge", by_bridge)):
        values, clock = [], [time.perf_counter()]
        for seed in range(SEEDS):
            values.append(float(estimate(jax.random.key(seed))))
            clock.append(time.perf_counter())
        (first, *later), squared = np.diff(clock), np.mean((np.array(values) - truth()) ** 2)
        print(f"| {name} | {first:.1f} | {np.mean(later):.1f} | {squared**0.5:.2g} | {squared * np.mean(later):.1e} |")
