"""PyMC models that once gave a wrong number or a traceback."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers

pm = pytest.importorskip("pymc")

from tests.sources.pymc.helpers import estimate, on_grid  # noqa: E402

slow = pytest.mark.slow
Y, EYE = np.array([0.3, 1.2, -0.4, 0.8]), np.eye(4)
RING = (np.roll(EYE, 1, 0) + np.roll(EYE, -1, 0)).astype(int)
GRID = np.linspace(-5, 5, 10_001)


@pytest.mark.parametrize(
    ("prior", "precision"),
    [
        pytest.param(lambda: pm.CAR("z", np.zeros(4), RING, 0.5, 2.0), 2 * (2 * EYE - 0.5 * RING), marks=slow),
        (lambda: pm.ICAR("z", W=RING, sigma=2.0, zero_sum_stdev=0.1), (2 * EYE - RING) / 4 + 1 / 0.4**2),
    ],
    ids=["CAR", "ICAR"],
)
def test_spatial_priors(prior, precision):
    with pm.Model() as model:
        pm.Normal("y", prior(), 1, observed=Y)
    cov = np.linalg.inv(precision + EYE)
    draws = {"z": np.random.default_rng(0).multivariate_normal(cov @ Y, cov, (4, 1000))}
    truth = stats.multivariate_normal(cov=np.linalg.inv(precision) + EYE).logpdf(Y)
    assert_recovers(estimate(model, draws), truth, 0.001, slack=1e-5)


@slow
@pytest.mark.parametrize(("n", "eta"), [(2, 1.0), (3, 2.0)])
def test_correlated_effects(n, eta):
    with pm.Model() as model:
        pm.LKJCholeskyCov("chol", n=n, eta=eta, sd_dist=pm.Exponential.dist(1.0, shape=n))
    factor = np.asarray(dist.LKJCholesky(n, eta).sample(KEY, (4, 1000)), float)
    factor = factor * np.random.default_rng(0).exponential(size=(4, 1000, n, 1))
    assert_recovers(estimate(model, {"chol": factor[(..., *np.tril_indices(n))]}), 0, 0.02)


@slow
@pytest.mark.parametrize("censored", [False, True])
def test_truncated_and_censored_likelihoods(censored):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        if censored:
            pm.Censored("y", pm.Normal.dist(mu, 1), lower=None, upper=1.0, observed=np.minimum(Y, 1))
            terms = [stats.norm.logpdf(y, GRID) if y < 1 else stats.norm.logsf(1, GRID) for y in Y]
        else:
            pm.TruncatedNormal("y", mu, 1, lower=0, upper=3, observed=abs(Y))
            terms = [stats.truncnorm.logpdf(y, -GRID, 3 - GRID, GRID) for y in abs(Y)]
    draws, truth = on_grid(GRID, sum(terms) + stats.norm.logpdf(GRID))
    assert_recovers(estimate(model, {"mu": draws}), truth, 0.002, slack=1e-5)


@slow
def test_a_hundred_million_births():
    k, n = 52_263_471, 104_490_000
    with pm.Model() as model:
        pm.Binomial("k", n, pm.Uniform("p"), observed=k)
    draws = {"p": np.random.default_rng(0).beta(k + 1, n - k + 1, (4, 1000))}
    assert_recovers(estimate(model, draws), -np.log1p(n), 0.001, slack=1e-5)


def test_a_density_of_ones_own_is_integrated_and_a_nested_flat_prior_is_found():
    with pm.Model() as model:
        pm.CustomDist("c", logp=lambda value: -(value**2) / 2)
        pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
    draws = np.random.default_rng(0).normal(size=(2, 50, 4))
    draws = {"c": draws[..., 0], "walk": draws[..., 1:]}
    assert "prior_terms=['c']" in jb.Posterior.from_pymc(model, draws, modes="off")._facts.normalisation[0]
    posterior = jb.Posterior.from_pymc(model, draws, modes="off", prior_terms="c")
    assert posterior._facts.improper == ("walk",) and posterior._prior_mass[0] == pytest.approx(np.log(2 * np.pi) / 2)


def test_minibatches_and_ops_that_jax_lacks_are_refused_by_name():
    import pytensor.tensor as pt

    class Mystery(pt.Op):
        itypes = otypes = [pt.dscalar]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    draws = {"mu": np.random.default_rng(0).normal(size=(2, 100))}
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(Y, batch_size=2), total_size=4)
    with pytest.raises(jb.InputError, match="y uses pm.Minibatch"):
        estimate(model, draws)
    with pm.Model() as model:
        pm.Normal("odd", Mystery()(pm.Normal("mu")), observed=Y)
    with pytest.raises(jb.InputError, match="density of odd"):
        estimate(model, draws)


@slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_multitrace():
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Uniform("rate"), observed=2)
        trace = pm.sample(
            500, tune=300, chains=2, cores=1, random_seed=0, progressbar=False, return_inferencedata=False
        )
    assert_recovers(estimate(model, trace), -np.log(11), 0.005)


AFTERWARDS = """
import jax, numpy as np, pymc as pm, jaxbridge as jb
with pm.Model() as model:
    pm.Normal("a", 1e7, 0.1, initval=1e7)
    jb.Posterior.from_pymc(model, {"a": np.random.default_rng(0).normal(1e7, 0.1, (2, 100))})
    assert not jax.config.jax_enable_x64
    fit = pm.sample(200, tune=200, chains=1, nuts_sampler="numpyro", random_seed=0, progressbar=False)
print(len(np.unique(fit.posterior["a"])))
"""


@slow
@pytest.mark.skipif(jax.config.jax_enable_x64, reason="the process is in float64 anyway")
def test_pymcs_own_jax_sampler_still_gets_float64():
    done = subprocess.run([sys.executable, "-c", AFTERWARDS], capture_output=True, text=True, check=True)
    assert int(done.stdout.split()[-1]) > 100


@pytest.mark.parametrize("constant", [0, np.log(2 * np.pi) / 2], ids=["dropped", "kept"])
def test_a_likelihood_of_ones_own_is_integrated_over_its_data(constant):
    y = np.array([0.3, -1.2, 0.8])
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), logp=lambda value, mu: -((value - mu) ** 2) / 2 - constant, observed=y)
    draws = {"mu": np.random.default_rng(0).normal(y.sum() / 4, 0.5, (2, 50))}
    doubts = jb.Posterior.from_pymc(model, draws, modes="off")._facts.normalisation
    assert not doubts if constant else f"exp({len(y) * np.log(2 * np.pi) / 2:.3f})" in doubts[0]
