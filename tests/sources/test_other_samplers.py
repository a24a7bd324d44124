"""PyMC runs, and the files that other samplers wrote."""

import json
import shlex
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbridge as jb
from benchmarks.targets import SCHOOL_EFFECTS, SCHOOL_ERRORS
from tests.helpers import KEY, assert_recovers, nuts, quietly

SCHOOLS = -31.31135


def schools(centred):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", 8):
        theta = (
            numpyro.sample("theta", dist.Normal(mu, tau))
            if centred
            else mu + tau * numpyro.sample("theta_t", dist.Normal())
        )
        numpyro.sample("y", dist.Normal(theta, SCHOOL_ERRORS), obs=SCHOOL_EFFECTS)


@pytest.mark.slow
def test_eight_schools_from_numpyro_and_netcdf(shared_data):
    assert_recovers(jb.bridge_sample(KEY, nuts(schools, False)), SCHOOLS, 0.02)
    path = shared_data / "draws" / "arviz" / "non_centered_eight.nc"
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior.from_numpyro(schools, path, model_args=(False,))), SCHOOLS, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "warp3"])
def test_poorly_mixed_centred_draws_are_right_or_flagged(method, shared_data):
    from_file = jb.Posterior.from_numpyro(
        schools, shared_data / "draws" / "arviz" / "centered_eight.nc", model_args=(True,)
    )
    for fit in (from_file, nuts(schools, True, chains=4, draws=500)):
        evidence = quietly(jb.bridge_sample, KEY, fit, method=method)
        print(evidence)
        assert not evidence.reliable or abs(evidence.log_ml - SCHOOLS) < 3 * evidence.mcse < 0.2


def bernoulli(params, y):
    return dist.Bernoulli(params["theta"]).log_prob(y).sum()


def test_cmdstan_files_and_their_stored_density(shared_data):
    folder = shared_data / "draws" / "cmdstan"
    y = np.array(json.loads((folder / "bernoulli.data.json").read_text())["y"])

    def estimate(y):
        return jb.bridge_sample(
            KEY, jb.Posterior(bernoulli, sorted(folder.glob("bern-*.csv")), support=(0, 1), args=(y,))
        )

    assert_recovers(estimate(y), np.log(1 / 495), 0.005)
    other = quietly(estimate, np.r_[1, y[1:]])
    assert "mismatch" in other.flags
    assert "that the sampler stored" in str(other)


def prior_draws(pm, model):
    values = pm.draw(model.free_RVs, 4000, random_seed=0, mode="FAST_COMPILE")
    return {v.name: x.reshape(4, 1000, *x.shape[1:]) for v, x in zip(model.free_RVs, values, strict=True)}


def test_pymc_transforms_and_jacobians():
    pm = pytest.importorskip("pymc")
    before = jax.config.jax_enable_x64
    with pm.Model() as model:
        pm.Uniform("below", 0, pm.Gamma("top", 8, 2))
        pm.Dirichlet("shares", np.full(3, 3.0))
        pm.ZeroSumNormal("contrast", shape=3)
        pm.VonMises("angle", 3.0, 4.0)
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior.from_pymc(model, prior_draws(pm, model))), 0, 0.02)
    assert jax.config.jax_enable_x64 == before


def test_pymc_priors_that_a_transform_cuts_are_normalised():
    pm = pytest.importorskip("pymc")
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        pm.Normal("cuts", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
        pm.Cauchy("scale", 0, 1, transform=transforms.log, initval=1)
    draws = prior_draws(pm, model)
    draws = {"cuts": np.sort(draws["cuts"]), "scale": np.abs(draws["scale"])}
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_pymc(model, draws))
    assert evidence.reliable and "constant for cuts (+1." in str(evidence) and "scale (+0.693)" in str(evidence)
    assert abs(evidence.log_ml) < 3.5 * evidence.mcse < 0.06


@pytest.mark.slow
def test_eight_schools_from_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", theta, pm.Data("sigma", SCHOOL_ERRORS), observed=SCHOOL_EFFECTS)
        idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=0, progressbar=False, target_accept=0.9)
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_pymc(model, idata), method="grouped")
    assert_recovers(evidence, SCHOOLS, 0.02)


def test_pymc_fits_count_their_observations():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, observed=np.zeros(2))
        pm.Normal("more", x, observed=pm.Data("values", np.zeros(1)))
    draws = {"x": np.random.default_rng(0).normal(0, 0.5, (4, 1000))}
    assert jb.bridge_sample(KEY, jb.Posterior.from_pymc(model, draws)).settings["n_observed"] == 3


def test_missing_extras_name_their_command():
    script = """
import sys
import numpy as np
sys.modules.update(dict.fromkeys(["matplotlib", "pymc", "funsor", "h5netcdf", "arviz"]))
import jaxbridge as jb
batch = jb.Evidence(np.zeros(2), np.ones(2))
for call in (lambda: jb.plots.sensitivity([1.0, 2.0], batch), lambda: jb.Posterior.from_pymc(None, None)):
    try:
        call()
    except (ImportError, jb.InputError) as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert 'pip install ".[pymc]"' in printed
    assert f'{shlex.quote(sys.executable)} -m pip install ".[plot]"' in printed
