"""The worked example of Gronau et al. (2017), and the estimators other than the optimal bridge."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbridge as jb
from benchmarks.targets import normals
from tests.helpers import KEY, assert_recovers, quietly, standard_normal

PRIOR_DRAWS = [0.58, 0.76, 0.03, 0.93, 0.27, 0.97, 0.45, 0.46, 0.18, 0.64, 0.06, 0.15]
IMPORTANCE_DRAWS = [0.11, 0.07, 0.32, 0.25, 0.41, 0.39, 0.25, 0.13, 0.64, 0.26, 0.74, 0.92]
BATCH_A = [0.22, 0.16, 0.09, 0.35, 0.06, 0.27, 0.26, 0.41, 0.20, 0.43, 0.21, 0.12]
BATCH_B = [0.15, 0.21, 0.24, 0.18, 0.12, 0.22, 0.15, 0.22, 0.23, 0.26, 0.29, 0.28]
PROPOSAL_DRAWS = [-1.11, -0.63, -1.48, -0.59, -0.48, -0.69, -0.74, -0.51, -0.82, -1.54, -0.76, -0.96]
TRUTH = np.log(1 / 11)


def likelihood(p):
    return jax.scipy.stats.binom.logpmf(2, 10, p)


def posterior_of(draws):
    return jb.Posterior(likelihood, draws, support=(0, 1), num_chains=1)


@pytest.fixture
def posterior():
    return posterior_of(np.random.default_rng(0).beta(3, 9, 4000))


def test_printed_naive_estimate():
    evidence = quietly(jb.naive_monte_carlo, KEY, likelihood, proposal_draws=PRIOR_DRAWS)
    assert np.exp(evidence.log_ml) == pytest.approx(0.0945, abs=1e-4)
    assert not evidence.reliable


def test_printed_importance_estimate():
    density = jb.proposals.uniform_beta(0.232, 0.014)
    beta = density.component_distribution
    assert (beta.concentration1[1], beta.concentration0[1]) == pytest.approx((2.721, 9.006), abs=1e-3)
    evidence = quietly(jb.importance_sample, KEY, likelihood, density, proposal_draws=IMPORTANCE_DRAWS)
    assert np.exp(evidence.log_ml) == pytest.approx(0.0827, abs=1e-4)


def test_printed_harmonic_mean():
    evidence = quietly(jb.harmonic_mean, KEY, posterior_of(BATCH_A), jb.proposals.thinned_normal(-0.793, 0.423))
    assert np.exp(evidence.log_ml) == pytest.approx(0.092, abs=1e-3)


def test_printed_bridge_with_its_first_iterate():
    def log_ratio(x):
        return stats.binom.logpmf(2, 10, stats.norm.cdf(x)) + stats.norm.logpdf(x) - stats.norm.logpdf(x, -0.793, 0.423)

    ratios = log_ratio(stats.norm.ppf(BATCH_B)), log_ratio(np.array(PROPOSAL_DRAWS))
    assert np.exp([ratios[0][0], ratios[1][0]]) == pytest.approx([0.080, 0.077], abs=1e-3)
    first = quietly(jb.solve_bridge, *ratios, solver="plain", use_ess=False, max_iterations=1)
    assert np.exp(first.log_ml) == pytest.approx(0.0908, abs=1e-4)
    assert "not_converged" in first.flags
    with jax.enable_x64(True):
        last = quietly(jb.solve_bridge, *ratios, solver="plain", use_ess=False)
    assert np.exp(last.log_ml) == pytest.approx(0.0902, abs=1e-4)
    assert last.iterations == 5

    def optimal(log_q, log_g):
        return -jnp.logaddexp(log_q, float(last.log_ml) + log_g)

    proposal = dist.Normal(-0.793, 0.423)
    general = quietly(jb.general_bridge, KEY, posterior_of(BATCH_B), optimal, proposal, proposal_draws=PROPOSAL_DRAWS)
    assert np.exp(general.log_ml) == pytest.approx(0.0902, abs=1e-4)


def test_each_estimator_with_its_own_draws(posterior):
    assert_recovers(jb.naive_monte_carlo(KEY, likelihood, dist.Uniform()), TRUTH, 0.005)
    assert_recovers(jb.importance_sample(KEY, likelihood, jb.proposals.uniform_beta(0.25, 0.0144)), TRUTH, 0.003)
    assert_recovers(jb.harmonic_mean(KEY, posterior), TRUTH, 0.01)
    assert_recovers(jb.general_bridge(KEY, posterior, lambda log_q, log_g: -(log_q + log_g) / 2), TRUTH, 0.003)


def test_the_general_bridge_contains_the_harmonic_mean(posterior):
    thin = jb.proposals.thinned_normal(-0.72, 0.39)
    general = jb.general_bridge(KEY, posterior, lambda log_q, log_g: -log_q, thin)
    assert general.log_ml == pytest.approx(jb.harmonic_mean(KEY, posterior, thin).log_ml, abs=1e-5)


@pytest.mark.slow
def test_they_trace():
    def estimates(key, draws):
        posterior = posterior_of(draws)
        return [
            jb.naive_monte_carlo(key, likelihood, dist.Uniform()),
            jb.importance_sample(key, likelihood, dist.Uniform()),
            jb.harmonic_mean(key, posterior, dist.Normal(-0.72, 0.26)),
            jb.general_bridge(key, posterior, lambda q, g: -(q + g) / 2, dist.Normal(-0.72, 0.4)),
        ]

    for evidence in jax.jit(estimates)(KEY, np.random.default_rng(0).beta(3, 9, 4000)):
        assert_recovers(evidence, TRUTH, 0.01)


def test_wrong_tails_are_flagged():
    with pytest.warns(jb.ReliabilityWarning, match="heavy tail"):
        narrow = jb.importance_sample(KEY, standard_normal, {"x": dist.Normal(0, 0.3)})
    with pytest.warns(jb.ReliabilityWarning, match="heavy tail"):
        wide = jb.harmonic_mean(KEY, jb.Posterior(standard_normal, {"x": normals(0, 1)}), dist.Normal(0, 4))
    assert min(narrow.diagnostics.pareto_k, wide.diagnostics.pareto_k) > 0.5


def test_poor_overlap_is_flagged_although_the_solver_converges():
    x = np.random.default_rng(0).normal(size=(2, 2000))
    with pytest.warns(jb.ReliabilityWarning, match="overlap too little"):
        evidence = jb.solve_bridge(50 + 10 * x[0], -50 + 10 * x[1])
    assert "not_converged" not in evidence.flags
