"""Draws that are rounded, on a bound or stored with another Jacobian are sound; changed data are not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxbridge as jb
from benchmarks.targets import normals
from jaxbridge._checks.flags import Flag
from tests.helpers import KEY, assert_recovers, quietly

Z = normals(0, 1)[..., 0]


def normal(params, mean, sd):
    return norm.logpdf(params["x"], mean, sd)


@pytest.mark.parametrize(
    ("mean", "sd", "dtype"), [(250_000.0, 2000.0, float), (1500.0, 20.0, int), (1500.0, 4.0, float)]
)
def test_draws_rounded_to_whole_numbers_give_the_value(mean, sd, dtype):
    draws = {"x": np.round(mean + sd * Z).astype(dtype)}
    evidence = jb.bridge_sample(KEY, jb.Posterior(normal, draws, args=(mean, sd)))
    assert_recovers(evidence, 0, 0.001)
    assert "taken to be rounded" in str(evidence)


@pytest.mark.parametrize(
    ("log_density", "draws"),
    [
        (lambda p: jnp.where(p["x"] % 1 == 0, normal(p, 1500, 20), -jnp.inf), 1500 + 20 * Z),
        (lambda p: norm.logpdf(jnp.floor(p["x"]), 1500, 20), 1500 + 20 * Z),
        (lambda p: normal(p, 1500, 0.5), 1500 + 0.5 * Z),
        (lambda p: -p["x"] / 5, 1500 + stats.expon.ppf(special.ndtr(Z), scale=5)),
    ],
    ids=["zero between", "steps", "few values", "mass at an end"],
)
def test_large_whole_numbers_may_still_be_discrete(log_density, draws):
    with pytest.raises(jb.InputError, match="discrete parameter x"):
        jb.Posterior(log_density, {"x": np.round(draws)})


def test_a_singular_correlation_matrix_lies_on_a_bound():
    def model():
        numpyro.sample("corr", dist.LKJ(2, 1.0))

    r = 2 * special.ndtr(Z) - 1
    r[0, 5] = -1
    corr = np.eye(2) + r[..., None, None] * (1 - np.eye(2))
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, {"corr": corr}))
    assert_recovers(evidence, 0, 0.005)
    assert evidence.flags == ("draws_on_bound",)
    corr[0, 5] = [[1, -1.01], [-1.01, 1]]
    with pytest.raises(jb.InputError, match="outside its support"):
        jb.Posterior.from_numpyro(model, {"corr": corr})


def differs(log_density, columns, stored, **options):
    frame = pd.DataFrame({"chain": np.repeat(range(4), 1000), "lp__": stored, **columns})
    return bool(jb.Posterior(log_density, frame, groups=None, **options)._status & Flag.MISMATCH)


@pytest.mark.parametrize("power", [1, 0, 4, 2.5], ids=["Stan", "emcee", "multiplier", "multiplier of a variance"])
def test_a_stored_density_may_hold_another_jacobian(power):
    def log_density(p, y):
        return -p["tau"] + norm.logpdf(p["theta"], 0, p["tau"]).sum() + norm.logpdf(y, p["theta"]).sum()

    z, y = normals(0, 4).reshape(-1, 4), np.array([0.5, -1.0, 2.0])
    tau, theta = np.exp(z[:, 0] / 2), z[:, 1:]
    stored = -tau + (stats.norm.logpdf(theta, 0, tau[:, None]) + stats.norm.logpdf(y, theta)).sum(1)
    columns = {"tau": tau} | {f"theta[{j + 1}]": theta[:, j] for j in range(3)}
    for data, changed in ((y, False), (y + [0.3, 0, 0], True)):
        options = {"support": {"tau": (0, np.inf)}, "args": (data,)}
        assert differs(log_density, columns, stored + power * np.log(tau), **options) == changed


def test_a_stored_density_may_come_from_unrounded_draws():
    x = 250_000 + 5 * Z.ravel()
    assert not differs(normal, {"x": np.round(x)}, stats.norm.logpdf(x, 250_000, 5), args=(250_000.0, 5.0))


def test_a_stored_density_may_come_from_coarse_products():
    random = np.random.default_rng(0)
    x = np.c_[np.ones(1000), random.normal(size=1000)].astype(np.float32)
    y = x @ [20, 1] + random.normal(size=1000)
    beta = (np.linalg.lstsq(x, y)[0] + 0.03 * normals(0, 2).reshape(-1, 2)).astype(np.float32)
    coarse_x, coarse_beta = (np.asarray(jax.lax.reduce_precision(part, 8, 10), float) for part in (x, beta))
    stored = -((y - coarse_beta @ coarse_x.T) ** 2).sum(1) / 2

    def log_density(p, y):
        return norm.logpdf(y, jax.jit(jnp.matmul)(x, p["beta"])).sum()

    columns = {"beta[1]": beta[:, 0], "beta[2]": beta[:, 1]}
    assert not differs(log_density, columns, stored, args=(y,))
    assert differs(log_density, columns, stored, args=(y + 0.01,))


@pytest.mark.parametrize(("imputed", "pooled"), [((1, 2, 3, 5), True), ((1, 1, 1, 1), False)])
def test_chains_from_different_imputations_do_not_pass(imputed, pooled):
    rate = np.random.default_rng(0).gamma(12 + np.array(imputed)[:, None], 1 / 6, (4, 1000))
    posterior = jb.Posterior(lambda p: 12 * jnp.log(p["rate"]) - 6 * p["rate"], {"rate": rate}, support=(0, np.inf))
    assert ("mismatch" in quietly(jb.bridge_sample, KEY, posterior).flags) == pooled
