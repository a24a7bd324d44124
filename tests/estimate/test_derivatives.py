"""Derivatives of log Z, and reweighting, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import jaxbridge as jb
from benchmarks.targets import normals
from tests.helpers import KEY, assert_recovers


def gamma_kernel(x, shape):
    return (shape - 1) * jnp.log(x) - x  # log Z is log Γ(shape)


def gamma_draws(seed=0):
    return np.random.default_rng(seed).gamma(3, size=(4, 1000))


def skewed(shape, draws):
    return jb.Posterior(gamma_kernel, draws, support=(0, None), args=(shape,))


def two_derivatives(function, at):
    return jax.jvp(jax.grad(function), (at,), (1.0,))


@pytest.mark.parametrize("method", ["normal", "warp3", pytest.param("flow", marks=pytest.mark.slow)])
def test_a_skewed_model(method):
    def log_ml(shape):
        return jb.bridge_sample(KEY, skewed(shape, gamma_draws()), method=method).log_ml

    first, second = two_derivatives(log_ml, 3.0)
    # The errors are those of a mean and a variance of log x over the 36,000 pooled draws.
    assert first == pytest.approx(special.digamma(3), abs=4 * 0.63 / 190)
    assert second == pytest.approx(special.polygamma(1, 3), abs=4 * 0.66 / 190)


@pytest.mark.slow
def test_a_bayes_factor_under_jit_and_vmap_with_a_captured_setting():
    def log_bf(shape, draws):
        posterior = jb.Posterior(lambda x: gamma_kernel(x, shape), draws, support=(0, None))
        return jb.bayes_factor(jb.bridge_sample(KEY, posterior), jb.Evidence(2 * shape, 0.0)).log_bf

    gradients = jax.jit(jax.vmap(jax.grad(log_bf), (None, 0)))(3.0, np.stack([gamma_draws(0), gamma_draws(1)]))
    assert gradients == pytest.approx(special.digamma(3) - 2, abs=4 * 0.63 / 190)


@pytest.mark.slow
def test_a_bound_that_depends_on_the_setting_and_a_density_that_is_zero_in_places():
    def log_density(p, top):
        return jnp.log(p["u"]) + jnp.where(p["x"] > 0, top * jnp.log(p["x"]) - p["x"], -jnp.inf)

    def log_ml(top):
        draws = {"u": 2 * np.random.default_rng(1).beta(2, 1, (4, 1000)), "x": gamma_draws()}
        return jb.bridge_sample(KEY, jb.Posterior(log_density, draws, support={"u": (0, top)}, args=(top,))).log_ml

    assert jax.grad(log_ml)(2.0) == pytest.approx(1 + special.digamma(3), abs=0.02)


def test_no_derivative_costs_nothing():
    def text(shape):
        return jax.jit(lambda s: jb.bridge_sample(KEY, posterior.with_args(s)).log_ml).lower(shape).as_text()

    posterior = skewed(3.0, gamma_draws())
    assert "_log_change" not in text(3.0)


def test_reweighting():
    posterior = skewed(3.0, gamma_draws())
    shapes = np.array([2.5, 3.0, 4.0])
    assert_recovers(
        jb.reweight(KEY, posterior, [posterior.with_args(s) for s in shapes]), special.gammaln(shapes), 0.01
    )
    with pytest.warns(jb.ReliabilityWarning, match="Sample afresh"):
        jb.reweight(KEY, posterior, posterior.with_args(30.0))
    with pytest.raises(jb.InputError, match="shape"):
        posterior.with_args(np.ones(2))
    with pytest.raises(jb.InputError, match="with floats"):
        skewed(np.array(3), gamma_draws()).with_args(3.5)


@pytest.mark.slow
def test_the_reweighting_error_is_calibrated():
    scores = []
    for seed in range(60):
        posterior = skewed(3.0, gamma_draws(seed))
        evidence = jb.reweight(jax.random.key(seed), posterior, posterior.with_args(4.0))
        scores.append((evidence.log_ml - special.gammaln(4)) / evidence.mcse)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3)


def weak_data(x, width, top):
    return dist.Normal(0, width).log_prob(x) + dist.Normal(x, 10).log_prob(0.0) + 0 * jnp.sqrt(top - x)


def weak_posterior(seed):
    return jb.Posterior(weak_data, normals(seed, 1)[..., 0] / np.sqrt(1.01), args=(1.0, 1e3))


@pytest.mark.filterwarnings("ignore::jaxbridge.ReliabilityWarning")
@pytest.mark.slow
def test_widening_a_prior_past_the_draws_reach_is_right_or_flagged():
    widths = np.array([0.1, 0.5, 1.2, 2.0, 2.5, 3.0])
    for seed in range(10):
        posterior = weak_posterior(seed)
        evidence = jb.reweight(jax.random.key(seed), posterior, [posterior.with_args(w, 1e3) for w in widths])
        right = np.abs(evidence.log_ml - dist.Normal(0, np.hypot(widths, 10)).log_prob(0.0)) < 3.5 * evidence.mcse
        assert np.all(right | ~evidence.reliable)
        assert np.all(evidence.reliable[:3])


def test_nan_under_the_new_setting_is_flagged():
    posterior = weak_posterior(0)
    with pytest.warns(jb.ReliabilityWarning, match="NaN"):
        assert "nan_density" in jb.reweight(KEY, posterior, posterior.with_args(1.0, 0.5)).flags


@pytest.mark.slow
def test_naive_monte_carlo_from_given_draws_follows_the_prior():
    draws = normals(0, 1).ravel()

    def log_ml(mean):
        return jb.naive_monte_carlo(KEY, dist.Normal(1.0).log_prob, dist.Normal(mean), proposal_draws=draws).log_ml

    assert jax.grad(log_ml)(0.0) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_hierarchical_model():
    y = np.random.default_rng(0).normal(0, 1.5, 10)

    def model(tau):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("groups", 10):
            numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal(mu, tau))), obs=y)

    def exact(tau):
        return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(10), 1 + (1 + tau**2) * jnp.eye(10))

    z = normals(0, 11)
    mu = y.sum() / 12 + z[..., :1] / np.sqrt(6)
    posterior = jb.Posterior.from_numpyro(
        model, {"mu": mu[..., 0], "b": (mu + y) / 2 + z[..., 1:] / np.sqrt(2)}, model_args=(1.0,)
    )
    first, second = two_derivatives(lambda tau: jb.bridge_sample(KEY, posterior.with_args(tau)).log_ml, 1.0)
    # Over 2,500 points the score's spread, about 1.1 after the particles' averaging, gives these errors.
    assert first == pytest.approx(float(jax.grad(exact)(1.0)), abs=4 * 0.022)
    assert second == pytest.approx(float(jax.hessian(exact)(1.0)), abs=4 * 0.09)
    assert_recovers(jb.reweight(KEY, posterior, posterior.with_args(1.2)), exact(1.2), 0.02)
