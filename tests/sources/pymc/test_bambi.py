"""Real Bambi fits with random intercepts and slopes and an uncentred predictor, against answers without MCMC."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxbridge as jb
from benchmarks.everyday import oracles
from tests.helpers import KEY, assert_recovers

pytestmark = pytest.mark.slow
GROUPS = 12


@pytest.fixture(scope="module", params=["gaussian", "bernoulli"])
def fitted(request):
    bmb, random = pytest.importorskip("bambi"), np.random.default_rng(0)
    group, x = np.repeat(np.arange(GROUPS), 15), random.normal(1.5, 1, 15 * GROUPS)
    mean = random.normal(-0.5, 0.7, GROUPS)[group] + random.normal(0.5, 0.4, GROUPS)[group] * x
    gaussian = request.param == "gaussian"
    y = mean + random.normal(size=len(x)) if gaussian else random.binomial(1, special.expit(mean))
    scale = bmb.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2), "x": bmb.Prior("Normal", mu=0, sigma=1)}
    priors |= {name: bmb.Prior("Normal", mu=0, sigma=scale) for name in ("1|g", "x|g")} | (
        {"sigma": scale} if gaussian else {}
    )
    model = bmb.Model(
        "y ~ x + (x | g)", pd.DataFrame({"y": y, "x": x, "g": group}), family=request.param, priors=priors
    )
    idata = model.fit(draws=1500, tune=600, chains=2, cores=1, random_seed=0, target_accept=0.9, progressbar=False)

    member = np.eye(GROUPS)[group]
    design = np.c_[np.ones_like(x), x - x.mean(), member, member * x[:, None]]
    log_p = (
        oracles.linear_gaussian(design, y) if gaussian else oracles.latent_gaussian(oracles.bernoulli, design, y, 256)
    )

    def log_f(p):
        root = np.diag(np.repeat([2, 1, *np.exp(p[:2])], [1, 1, GROUPS, GROUPS]))
        return oracles.log_half_normal(p, 1) + log_p(root, *np.exp(p[2:]))

    return model, idata, oracles.integrate(log_f, np.array([-0.5, -1, 0][: 2 + gaussian]), 4096)


def test_a_fit_agrees_with_integration(fitted):
    model, idata, truth = fitted
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_bambi(model, idata))
    print(evidence, truth)
    assert_recovers(evidence, truth, 0.02, slack=0.005)


def test_from_pymc_points_to_from_bambi(fitted):
    model, idata, _ = fitted
    with pytest.raises(jb.InputError, match="from_bambi"):
        jb.Posterior.from_pymc(model.backend.model, idata)


@pytest.mark.as_users_run
def test_automatic_priors_are_named():
    bmb, random = pytest.importorskip("bambi"), np.random.default_rng(0)
    model = bmb.Model("y ~ x", pd.DataFrame({"y": random.normal(size=30), "x": random.normal(5, 1, 30)}))
    idata = model.fit(draws=500, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_bambi(model, idata))
    assert evidence.reliable
    assert any("scales such priors to the data" in note for note in evidence.notes)


def test_a_logged_response_is_not_compared_with_the_plain_one():
    bmb, random = pytest.importorskip("bambi"), np.random.default_rng(0)
    data, found = pd.DataFrame({"y": random.lognormal(5, 0.2, 30), "x": random.normal(size=30)}), []
    for formula in ("np.log(y) ~ x", "y ~ x"):
        model = bmb.Model(formula, data, extra_namespace={"np": np})
        idata = model.fit(draws=500, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
        found.append(jb.bridge_sample(KEY, jb.Posterior.from_bambi(model, idata)))
    with pytest.warns(jb.ReliabilityWarning, match="needs its Jacobian"):
        assert not jb.bayes_factor(*found).reliable
