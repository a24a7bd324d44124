"""The joint methods against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import signal, special, stats

import jaxbridge as jb
from benchmarks import targets
from benchmarks.targets import normals
from tests.helpers import KEY, assert_recovers, standard_normal

methods = pytest.mark.parametrize("method", ["normal", "warp3"])


def beta_binomial(params):
    return jax.scipy.stats.binom.logpmf(2, 10, params["p"])


def beta_posterior():
    return jb.Posterior(beta_binomial, {"p": np.random.default_rng(0).beta(3, 9, (4, 1000))}, support={"p": (0, 1)})


@methods
def test_beta_binomial(method, precision):
    evidence = jb.bridge_sample(KEY, beta_posterior(), method=method)
    assert_recovers(evidence, np.log(1 / 11), 0.002)
    assert (evidence.method, evidence.log_ml.dtype) == (method, precision)
    assert evidence.cv == pytest.approx(evidence.mcse, rel=1e-3)
    assert evidence.diagnostics.n_proposals > evidence.diagnostics.n_draws == 4000
    assert "Reliable" in str(evidence)


def regression(x, y):
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    beta = numpyro.sample("beta", dist.Normal(0, jnp.sqrt(variance)).expand([2]).to_event())
    numpyro.sample("y", dist.Normal(x @ beta, jnp.sqrt(variance)), obs=y)


@methods
def test_conjugate_regression(method, precision):
    random = np.random.default_rng(1)
    x = random.normal(size=(20, 2))
    y = x @ [1, -1] + random.normal(size=20)
    covariance = np.linalg.inv(x.T @ x + np.eye(2))
    mean = covariance @ x.T @ y
    variance = (2 + y @ (y - x @ mean) / 2) / random.gamma(13, size=4000)
    beta = mean + np.sqrt(variance)[:, None] * random.multivariate_normal([0, 0], covariance, 4000)
    draws = {"variance": variance, "beta": beta}
    posterior = jb.Posterior.from_numpyro(regression, draws, model_args=(x,), model_kwargs={"y": y}, num_chains=4)
    truth = stats.multivariate_t(np.zeros(20), 2 / 3 * (np.eye(20) + x @ x.T), df=6).logpdf(y)
    assert_recovers(jb.bridge_sample(KEY, posterior, method=method), truth, 0.01)


NORMAL_50 = targets.normal(50)


@methods
def test_correlated_normal_in_50_dimensions(method, precision):
    assert_recovers(jb.bridge_sample(KEY, NORMAL_50.posterior(0), method=method), NORMAL_50.log_z, 0.001)


@pytest.mark.parametrize(("covariance", "ceiling"), [("moments", 0.02), ("shrunk", 0.03), ("score", 0.001)])
def test_each_covariance(covariance, ceiling):
    evidence = jb.bridge_sample(KEY, NORMAL_50.posterior(0), method="normal", covariance=covariance)
    assert_recovers(evidence, NORMAL_50.log_z, ceiling)


COUNTS = np.array([3, 0, 5, 2])


def dirichlet_multinomial(params):
    return dist.Dirichlet(jnp.ones(4)).log_prob(params["p"]) + dist.Multinomial(10, params["p"]).log_prob(COUNTS)


@methods
def test_dirichlet_multinomial(method, precision):
    draws = {"p": np.random.default_rng(2).dirichlet(1 + COUNTS, (4, 1000))}
    posterior = jb.Posterior(dirichlet_multinomial, draws, support={"p": constraints.simplex})
    assert_recovers(jb.bridge_sample(KEY, posterior, method=method), -np.log(special.comb(13, 3)), 0.01)


def bounded_priors():
    numpyro.sample("lower", dist.Pareto(2.0, 5.0))
    numpyro.sample("upper", dist.TruncatedNormal(high=0.5))
    numpyro.sample("both", dist.Uniform(jnp.array([0.0, -3.0]), jnp.array([0.1, 7.0])))
    top = numpyro.sample("top", dist.Gamma(8.0, 2.0))
    numpyro.sample("below_top", dist.Uniform(0, top))
    numpyro.sample("angle", dist.VonMises(3.1, 4.0))
    numpyro.sample("simplex", dist.Dirichlet(jnp.full(3, 3.0)))
    numpyro.sample(
        "ordered", dist.TransformedDistribution(dist.Normal(jnp.zeros(3), 0.5), transforms.OrderedTransform())
    )
    numpyro.sample("zero_sum", dist.ZeroSumNormal(2.0, (3,)))


def matrix_priors():
    numpyro.sample("correlation", dist.LKJ(3, 3.0))
    numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    numpyro.sample("covariance", dist.Wishart(8.0, jnp.eye(2)))
    numpyro.sample("root", dist.WishartCholesky(8.0, jnp.eye(2)))


@pytest.mark.parametrize("model", [bounded_priors, pytest.param(matrix_priors, marks=pytest.mark.slow)])
def test_a_prior_alone_integrates_to_one(model, precision):
    draws = jax.jit(numpyro.infer.Predictive(model, num_samples=4000, parallel=True))(KEY)
    posterior = jb.Posterior.from_numpyro(model, draws, num_chains=4)
    for method in ("normal", "warp3"):
        assert_recovers(jb.bridge_sample(KEY, posterior, method=method), 0, 0.02)


def test_supports_that_no_prior_has():
    random, shape = np.random.default_rng(3), (4, 1000)
    direction = random.normal(size=(*shape, 3))
    draws = {
        "sphere": direction / np.linalg.norm(direction, axis=-1, keepdims=True),
        "ball": random.dirichlet([1, 1, 1], shape)[..., :2] * random.choice([-1, 1], (*shape, 2)),
        "rising": np.sort(random.exponential(size=(*shape, 2))),
        "soft": random.exponential(size=shape),
        "mixed": np.stack([random.normal(size=shape), random.exponential(size=shape), random.uniform(size=shape)], -1),
    }
    support = {
        "sphere": constraints.sphere,
        "ball": constraints.l1_ball,
        "rising": constraints.positive_ordered_vector,
        "soft": constraints.softplus_positive,
        "mixed": ([-np.inf, 0, 0], [np.inf, np.inf, 1]),
    }

    def log_density(p):
        return -p["rising"].sum() - p["soft"] - p["mixed"][0] ** 2 / 2 - p["mixed"][1]

    truth = np.log(4 * np.pi * 2 * 0.5 * np.sqrt(2 * np.pi))
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior(log_density, draws, support=support)), truth, 0.02)


def test_the_papers_recipe():
    options = {"cross_fit": False, "n_proposals": 2000, "covariance": "moments", "solver": "plain", "use_ess": False}
    evidence = jb.bridge_sample(KEY, beta_posterior(), method="normal", **options)
    assert_recovers(evidence, np.log(1 / 11), 0.003)
    assert evidence.diagnostics.n_draws == evidence.diagnostics.n_proposals == 2000


def test_a_numpyro_distribution_as_the_proposal():
    evidence = jb.bridge_sample(KEY, beta_posterior(), proposal=dist.Normal(-0.7, 0.6))
    assert_recovers(evidence, np.log(1 / 11), 0.005)
    with pytest.raises(jb.InputError, match=r"expected shape \(1,\), got \(2,\)"):
        jb.bridge_sample(KEY, beta_posterior(), proposal=dist.Normal(jnp.zeros(2)))


def test_a_proposal_fitted_to_the_bridged_draws_is_flagged():
    x, other = normals(0, 40), normals(1, 40)
    posterior = jb.Posterior(standard_normal, {"x": x})
    assert jb.bridge_sample(KEY, posterior, proposal=dist.Normal(other.mean((0, 1)), other.std((0, 1)))).reliable
    with pytest.warns(jb.ReliabilityWarning, match="Fit it to other draws"):
        jb.bridge_sample(KEY, posterior, proposal=dist.Normal(x.mean((0, 1)), x.std((0, 1))))


def test_repetitions_say_what_their_spread_leaves_out():
    evidence = jb.bridge_sample(KEY, beta_posterior(), method="normal", repetitions=20)
    assert evidence.shape == (20,)
    assert_recovers(evidence, np.log(1 / 11), 0.002)
    assert 0 < evidence.log_ml.std() < 1.5 * evidence.mcse.mean()
    assert "leaves out" in str(evidence)


def test_a_target_error_is_met_or_the_budget_is_named():
    evidence = jb.bridge_sample(KEY, beta_posterior(), method="normal", target_mcse=1.5e-4)
    assert_recovers(evidence, np.log(1 / 11), 1.5e-4)
    short = jb.bridge_sample(KEY, beta_posterior(), method="normal", target_mcse=1e-5, max_evaluations=100_000)
    assert short.flags == ("target_missed",)
    assert short.diagnostics.n_proposals <= 100_000


def test_a_target_that_the_draws_limit_says_how_many_more():
    posterior = jb.Posterior(standard_normal, {"x": normals(0, 1)})
    evidence = jb.bridge_sample(KEY, posterior, proposal=dist.Normal(0, 0.02), target_mcse=0.01, max_evaluations=10**6)
    assert "target_missed" in evidence.flags
    expected = 4000 * ((float(evidence.mcse) / 0.01) ** 2 - 1)
    assert 0.7 * expected < evidence.diagnostics.draws_needed < 2.5 * expected
    assert "more are needed" in str(evidence)


@pytest.mark.parametrize("jit", [False, True])
def test_new_data_of_the_same_shape_compiles_nothing(jit):
    compilations = []

    def log_density(params, centre):
        return -jnp.sum((params["x"] - centre) ** 2) / 2

    def estimate(draws, centre):
        return jb.bridge_sample(KEY, jb.Posterior(log_density, {"x": draws}, args=(centre,)))

    def listener(event, duration, **_):
        compilations.extend([event] * ("backend_compile" in event))

    estimate = jax.jit(estimate) if jit else estimate
    estimate(normals(0, 1), np.zeros(1))
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        evidence = estimate(normals(1, 1) + 5, np.full(1, 5.0))
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert compilations == []
    assert_recovers(evidence, np.log(2 * np.pi) / 2, 1e-4)


def test_captured_data_that_changes_is_not_served_from_the_cache():
    offset = np.zeros(1)

    def log_density(params):
        return standard_normal(params) + offset[0]

    for value in (0.0, 7.0):
        offset[0] = value
        assert_recovers(jb.bridge_sample(KEY, jb.Posterior(log_density, {"x": normals(0, 1)})), value, 1e-4)


@pytest.mark.slow
def test_the_flow_on_a_funnel():
    target = targets.funnel(10)
    assert_recovers(jb.bridge_sample(KEY, target.posterior(0), method="flow"), 0, 0.005)


def test_two_spheres_get_their_own_radii():
    directions = normals(0, 6).reshape(4, 1000, 2, 3)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    posterior = jb.Posterior(
        lambda p: 0.0, {"a": directions[:, :, 0], "b": directions[:, :, 1]}, support=constraints.sphere
    )
    assert_recovers(jb.bridge_sample(KEY, posterior), 2 * np.log(4 * np.pi), 0.02)


@pytest.mark.slow
def test_a_long_chain_with_equal_coefficients():
    """Its Hessian is probed in hashed classes, where equal entries could cancel."""
    size, coefficient = 50_000, 0.8
    draws = signal.lfilter([1], [1, -coefficient], np.random.default_rng(0).normal(size=(2, 500, size)))

    def log_density(x):
        return -(x[0] ** 2 + jnp.sum((x[1:] - coefficient * x[:-1]) ** 2)) / 2

    with jax.enable_x64(True):
        evidence = jb.bridge_sample(KEY, jb.Posterior(log_density, draws), progress=False)
    assert_recovers(evidence, size * np.log(2 * np.pi) / 2, 0.05)
