"""Reweighting and derivatives answer for the changed density: its rounding, its mass, its groups and its edges."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxbridge as jb
from jaxbridge._checks.flags import Flag
from jaxbridge._results.evidence import Diagnostics, with_settings
from tests.helpers import KEY, assert_recovers, quietly

slow = pytest.mark.slow


def student(df):
    numpyro.sample("y", dist.Normal(numpyro.sample("t", dist.StudentT(df)), 0.5), obs=1.0)


def normal():
    numpyro.sample("y", dist.Normal(numpyro.sample("t", dist.Normal()), 0.5), obs=1.0)


@pytest.mark.parametrize("change", ["model", pytest.param("argument", marks=slow), pytest.param("back", marks=slow)])
def test_a_changed_density_gets_the_precision_that_it_needs(change):
    draws = {"t": np.random.default_rng(0).normal(0.8, 0.2**0.5, (4, 1000))}

    def of(model, *args):
        return jb.Posterior.from_numpyro(model, draws, model_args=args, modes="off")

    pairs = {
        "model": lambda: (of(normal), of(student, 1e6)),
        "argument": lambda: (origin := of(student, 200.0), origin.with_args(1e6)),
        "back": lambda: (of(student, 1e6), of(normal)),
    }
    assert_recovers(jb.reweight(KEY, *pairs[change]()), stats.norm.logpdf(1, 0, 1.25**0.5), 0.002, slack=2e-6)


@slow
def test_pooled_fits_share_the_error_of_the_prior_mass():
    y, random = np.array([0.3, -0.2, 0.1]), np.random.default_rng(0)

    def fit(cut):
        def model(y):
            b = numpyro.sample("b", dist.Normal().expand([3]))
            if cut:
                numpyro.factor("ball", jnp.where(jnp.sum(b**2) < 1.5, 0, -jnp.inf))
            numpyro.sample("y", dist.Normal(b, 0.1), obs=y)

        return jb.Posterior.from_numpyro(model, {"b": random.normal(y / 1.01, 101**-0.5, (4, 500, 3))}, model_args=(y,))

    changed = fit(True)
    pooled = jb.reweight(KEY, [fit(False) for _ in range(8)], changed)
    assert_recovers(pooled, stats.norm.logpdf(y, 0, 1.01**0.5).sum() - stats.chi2.logcdf(1.5, 3), 0.01)
    assert pooled.mcse >= changed._prior_mass[1] > 0


@slow
def test_each_group_can_be_left_out():
    random, keeps = np.random.default_rng(0), ~np.eye(20, dtype=bool)
    y = random.binomial(100, special.expit(random.normal(0.5, 0.8, 20)))

    def model(keep):
        mu, sd = numpyro.sample("mu", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
        with numpyro.plate("groups", 20):
            numpyro.sample("y", dist.Binomial(100, logits=numpyro.sample("t", dist.Normal(mu, sd))).mask(keep), obs=y)

    mu, sd, z = np.linspace(-1, 2, 61)[:, None], (np.arange(80) + 0.5) * 0.03, np.linspace(-6, 6, 241)
    rates = special.expit(mu[..., None] + sd[:, None] * z)
    each = np.log([stats.binom.pmf(k, 100, rates) @ stats.norm.pdf(z) * 0.05 + 1e-300 for k in y])
    prior = stats.norm.logpdf(mu) + stats.halfnorm.logpdf(sd) + np.log(0.05 * 0.03)
    posterior = jb.Posterior.sample(KEY, model, model_args=(np.ones(20, bool),), num_warmup=300, num_chains=2)
    found = jb.reweight(jax.random.key(2), posterior, [posterior.with_args(keep) for keep in keeps])
    assert_recovers(found, [special.logsumexp(each[keep].sum(0) + prior) for keep in keeps], 0.06)


def below(top, beyond):
    """y = 1 ~ N(x, 1) with x > 0, under a prior that is 1 / top up to `top`, and e^beyond times that above it."""

    def log_density(x, top):
        return jnp.where(x < top, 0, beyond) - jnp.log(top) + norm.logpdf(1.0, x)

    x = stats.truncnorm(-1, np.inf, 1).rvs(20_000, random := np.random.default_rng(0))
    draws = x[(x < top) | (random.uniform(size=len(x)) < np.exp(beyond))][:2000].reshape(4, -1)
    return jb.Posterior(log_density, draws, support=(0, np.inf), args=(top,), modes="off")


@pytest.mark.parametrize("beyond", [-np.inf, pytest.param(-0.5, marks=slow)])
def test_a_jump_that_moves_with_the_setting_is_noticed(beyond):
    with pytest.warns(jb.ReliabilityWarning, match="jump of the density.* moves with the setting"):
        assert not jb.gradient(KEY, below(1.0, beyond).with_args, 1.0).reliable


@slow
def test_under_grad_the_status_says_so():
    def estimate(top):
        return (evidence := jb.bridge_sample(KEY, posterior.with_args(top))).log_ml, evidence

    posterior = below(1.0, -np.inf)
    assert "moves with the setting" in jax.jit(jax.grad(estimate, has_aux=True))(1.0)[1].reasons[0]
    assert quietly(estimate, 1.0)[1].reliable


@slow
def test_a_far_bound_a_fixed_bound_and_a_kink_leave_the_gradient_reliable():
    far = jb.gradient(KEY, below(7.0, -np.inf).with_args, 7.0)
    assert far.reliable and far.value == pytest.approx(-1 / 7, abs=1e-5)

    draws = stats.laplace.rvs(0.5, size=8000, random_state=0)
    posterior = jb.Posterior(
        lambda x, at: jnp.where(x > 0, -abs(x - at), -jnp.inf), draws[draws > 0][:4000].reshape(4, -1), args=(0.5,)
    )
    kink = jb.gradient(KEY, posterior.with_args, 0.5)
    assert kink.reliable and abs(kink.value - np.exp(-0.5) / (2 - np.exp(-0.5))) < 3.5 * kink.mcse < 0.1


@pytest.mark.parametrize(("ess", "cause"), [(41.0, "only 41 independent ones, of 100"), (341.0, "Pareto k 0.80")])
def test_weak_reweighting_names_the_limit_that_was_passed(ess, cause):
    details = Diagnostics(ess=np.float32(ess), pareto_k=np.float32(0.8))
    weak = jb.Evidence(0.0, 0.05, int(Flag.WEAK_REWEIGHTING), diagnostics=details)
    assert cause in with_settings(weak, reweighted=True).reasons[0]
