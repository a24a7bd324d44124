import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import jaxbridge as jb


def chains(posterior, seed=0, rho=0.0):
    """Four chains with exactly this marginal, through a Gaussian AR(1) process."""
    noise = np.random.default_rng(seed).normal(size=(4, 1200))
    return posterior.ppf(stats.norm.cdf(signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 200:]))


def wide(x):
    return jax.scipy.stats.norm.logpdf(x, 0.0, 10.0)


def flat(_):
    return 0.0


# The posterior, the point, the log prior density, and the support.
CASES = {
    "normal": (stats.norm(1, 1), 0.0, wide, None),
    "skewed": (stats.skewnorm(8), 0.0, wide, None),
    "heavy": (stats.cauchy(2), 0.0, wide, None),
    "bounded": (stats.beta(3, 9), 0.5, flat, (0, 1)),
    "lower bound": (stats.beta(1, 9), 0.0, flat, (0, 1)),
    "upper bound": (stats.beta(4, 1), 1.0, flat, (0, 1)),
}


def miss(case, seed=0, rho=0.0):
    posterior, point, prior, support = CASES[case]
    result = jb.savage_dickey(chains(posterior, seed, rho), point, prior, support=support)
    return result.log_bf - (float(prior(point)) - posterior.logpdf(point)), result.mcse


@pytest.mark.parametrize("case", CASES)
def test_closed_forms(precision, case):
    error, mcse = miss(case)
    assert abs(error) < 3 * mcse < 0.45


def test_the_error_allows_for_autocorrelation():
    errors, mcses = np.transpose([miss("normal", seed, rho=0.8) for seed in range(10)])
    assert 0.4 < np.sqrt(np.mean((errors / mcses) ** 2)) < 1.2
    draws = chains(stats.norm(2, 1), rho=0.8)
    repeated = jb.savage_dickey(np.repeat(draws, 10, axis=1), 1.0, wide)
    assert repeated.mcse > 0.6 * jb.savage_dickey(draws, 1.0, wide).mcse


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.0, 0.8])
@pytest.mark.parametrize("case", CASES)
def test_coverage(case, rho):
    with warnings.catch_warnings(action="ignore", category=jb.ReliabilityWarning):
        errors, mcses = np.transpose([miss(case, seed, rho) for seed in range(50)])
    coverage = np.mean(np.abs(errors) < 1.96 * mcses)
    print(f"{case}, {rho}: covers {coverage:.0%}, RMSE {np.mean(errors**2) ** 0.5:.3f}, mcse {mcses.mean():.3f}")
    assert coverage >= 0.9 and mcses.mean() < 0.25


def test_the_cusp_of_a_laplace_prior_is_followed():
    # A flat likelihood leaves the prior as it is, so the Bayes factor is 1.
    result = jb.savage_dickey(chains(stats.laplace()), 0.0, dist.Laplace(0.0, 1.0))
    assert abs(result.log_bf) < 3 * result.mcse < 0.3


def test_density_and_crossings():
    result = jb.savage_dickey(chains(stats.norm()).ravel(), 0.5, dist.Normal(0.0, 3.0))
    crossing = np.sqrt(2 * np.log(3) / (1 - 1 / 9))
    assert result.crossings() == pytest.approx([-crossing, crossing], abs=0.1)
    x = np.linspace(-2, 2, 9)
    assert result.log_density(x) == pytest.approx(stats.norm.logpdf(x), abs=0.2)
    assert "favour the restriction to 0.5" in repr(result) and "<table>" in result._repr_html_()
    mirrored = jb.savage_dickey(chains(stats.beta(4, 1)), 1.0, dist.Uniform(0.0, 1.0))
    assert mirrored.crossings() == pytest.approx([0.25 ** (1 / 3)], abs=0.03)
    assert mirrored.log_density(1.1) == -np.inf


def test_the_scale_of_the_parameter_does_not_matter(precision):
    result = jb.savage_dickey(chains(stats.norm(1e-6, 1e-6)), 0.0, stats.norm(0, 1e-5).logpdf)
    assert abs(result.log_bf - (0.5 - np.log(10))) < 3 * result.mcse < 0.3


NORMAL = chains(stats.norm())


@pytest.mark.parametrize(
    ("draws", "point", "prior", "support", "cause"),
    [
        (NORMAL, 3.3, wide, None, "too few draws"),
        (NORMAL, -50.0, wide, None, "too few draws"),
        (np.abs(NORMAL), 0.0, wide, None, "support="),
        (NORMAL + 5 * np.sign(chains(stats.norm(), 1)), 0.0, wide, None, "too few draws"),
        (chains(stats.gamma(3)), 0.0, dist.HalfNormal(5.0), None, "too few draws"),
        (NORMAL + np.arange(4)[:, None], 1.5, wide, None, "chains disagree"),
        (np.abs(NORMAL), 1.0, dist.Normal(0.0, 5.0), (0, np.inf), "integrate to one"),
        (100 + np.abs(NORMAL), 101.0, dist.Normal(100.0, 1.0), (100, np.inf), "integrate to one"),
        (1 - np.abs(NORMAL) / 100, 0.99, dist.Normal(1.0, 0.01), (0, 1), "integrate to one"),
        (NORMAL, 0.0, lambda x: -(x**2) / 8, None, "integrate to one"),
        (NORMAL, 0.0, stats.norm(0, 2).pdf, None, "integrate to one"),
    ],
)
def test_doubts(draws, point, prior, support, cause):
    with pytest.warns(jb.ReliabilityWarning, match=cause):
        result = jb.savage_dickey(draws, point, prior, support=support)
    assert not result.reliable and "NOT RELIABLE" in repr(result)


@pytest.mark.parametrize("prior", [dist.Gamma(0.001, 0.001), dist.InverseGamma(0.001, 0.001), dist.Beta(0.01, 0.01)])
def test_a_prior_whose_mass_lies_beyond_floats_is_not_doubted(prior):
    assert jb.savage_dickey(chains(stats.beta(5, 5)), 0.5, prior).reliable


@pytest.mark.parametrize(
    ("draws", "point", "prior", "cause"),
    [
        (NORMAL.T, 0.0, wide, "more chains than draws"),
        ({"mu": NORMAL}, 0.0, wide, "one scalar"),
        (NORMAL[0, :20], 0.0, wide, "longer chains"),
        (np.where(NORMAL > 3, np.nan, NORMAL), 0.0, wide, "NaN"),
        (np.round(30 * NORMAL), 0.0, wide, "discrete"),
        (np.where(NORMAL > 1, 0.0, NORMAL), 0.0, wide, "point mass"),
        (NORMAL, 1.0, dist.HalfNormal(1.0), "draws run from"),
        (np.abs(NORMAL), -1.0, dist.HalfNormal(1.0), "point -1 is outside"),
        (np.abs(NORMAL), 0.0, dist.Gamma(2.0, 1.0), "zero, infinite"),
        (NORMAL, 0.0, dist.Normal(np.zeros(2), 1.0), "marginal prior"),
        (NORMAL, 0.0, dist.ImproperUniform(dist.constraints.real, (), ()), "improper"),
        (NORMAL, 0.0, 0.4, "must be a distribution"),
    ],
)
def test_bad_input(draws, point, prior, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.savage_dickey(draws, point, prior)


def test_an_axis_of_one_as_bambi_gives_a_factor_of_two_levels():
    draws = np.random.default_rng(0).normal(0.5, 0.4, (4, 1000, 1))
    found = jb.savage_dickey(draws, 0.0, stats.norm())
    assert abs(found.log_bf - stats.norm.logpdf(0) + stats.norm.logpdf(0, 0.5, 0.4)) < 3 * found.mcse < 0.25
