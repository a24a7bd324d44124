"""Centred hierarchies whose draws lack the neck of the funnel."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import signal, special, stats

import jaxbridge as jb
from benchmarks import funnels

KEY, GROUPS = jax.random.key(0), 10
Y = stats.norm.ppf((np.arange(GROUPS) + 0.5) / GROUPS) * 1.6
LOG_SDS = np.linspace(-14, 3, 17_001)
SDS = np.exp(LOG_SDS)
LOG_MASSES = stats.norm.logpdf(Y, 0, np.hypot(1, SDS[:, None])).sum(1) + stats.halfnorm.logpdf(SDS) + LOG_SDS
TRUTH = special.logsumexp(LOG_MASSES) + np.log(0.001)


def centred(p, norm=norm):
    groups = norm.logpdf(p["effects"], 0, p["sd"][..., None]) + norm.logpdf(Y, p["effects"])
    return np.log(2) + norm.logpdf(p["sd"]) + groups.sum(-1)


def draws_without(neck, stickiness=0.0):
    """Exact draws, but for this share of the mass at the lowest SDs."""
    random = np.random.default_rng(1)
    walk = signal.lfilter([np.sqrt(1 - stickiness**2)], [1, -stickiness], random.normal(size=(4, 1000)))
    sd = np.interp(neck + (1 - neck) * special.ndtr(walk), special.softmax(LOG_MASSES).cumsum(), SDS)
    kept = sd[..., None] ** 2 / (1 + sd[..., None] ** 2)
    return {"sd": sd, "effects": random.normal(kept * Y, np.sqrt(kept))}


OPTIONS = {"support": {"sd": (0, np.inf), "effects": (-np.inf, np.inf)}, "modes": "off"}


@pytest.mark.parametrize("has_gradient", [True, False])
def test_the_mass_in_a_neck_is_counted(has_gradient):
    draws = draws_without(0.04)
    if has_gradient:
        posterior = jb.Posterior(centred, draws, **OPTIONS)
    else:
        posterior = jb.Posterior.from_numpy(lambda p: centred(p, stats.norm), draws, vectorize=True, **OPTIONS)
    evidence = jb.bridge_sample(KEY, posterior)
    assert evidence.reliable
    assert abs(evidence.log_ml - TRUTH) < 3 * evidence.mcse < 0.035
    np.testing.assert_allclose(posterior.draws["sd"], draws["sd"], rtol=1e-5)


def test_a_neck_that_cannot_be_counted_is_a_fault():
    posterior = jb.Posterior(centred, draws_without(0.04, 0.85), **OPTIONS)
    with pytest.warns(jb.ReliabilityWarning, match="non-centred"):
        assert "unexplored_funnel" in jb.bridge_sample(KEY, posterior, max_evaluations=5000).flags


def test_moving_the_draws_does_not_hide_that_they_are_of_another_density():
    posterior = jb.Posterior(lambda p: centred(p) - 2 * p["sd"], draws_without(0), **OPTIONS)
    with pytest.warns(jb.ReliabilityWarning):
        assert "mismatch" in jb.bridge_sample(KEY, posterior, method="warp3").flags


@pytest.mark.slow
def test_a_trace_counts_the_neck_by_the_groups_or_flags_it():
    def traced(groups):
        posterior = jb.Posterior(centred, draws_without(0.04, 0.85), groups=groups, **OPTIONS)
        return jax.jit(jb.bridge_sample)(KEY, posterior)

    grouped = traced(["effects"])
    assert grouped.reliable
    assert abs(grouped.log_ml - TRUTH) < 3 * grouped.mcse < 0.1
    assert "unexplored_funnel" in traced(None).flags


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["auto", None])
def test_intervals_cover_on_centred_hierarchies_fitted_by_nuts(groups):
    families = [funnels.FAMILIES[name] for name in ("poisson", "binomial", "normal")]
    z = funnels.scores(funnels.study(family, seed, groups=groups) for family in families for seed in range(20))
    assert len(z) >= 30
    assert np.sum(abs(z) > 1.96) <= stats.binom.ppf(0.995, len(z), 0.05)
    assert abs(z.mean()) < 3 / np.sqrt(len(z))
    assert z.std() > 0.6


@pytest.mark.slow
def test_a_restriction_to_the_neck_counts_it():
    posterior, inside = jb.Posterior(centred, draws_without(0.04), **OPTIONS), SDS < 0.6
    prior = {"sd": np.abs(np.random.default_rng(2).normal(size=100_000))}
    found = jb.restrict(KEY, posterior, lambda p: p["sd"] < 0.6, prior=prior)
    truth = special.logsumexp(LOG_MASSES[inside]) + np.log(0.001) - stats.halfnorm.logcdf(0.6)
    assert found.reliable
    assert abs(found.log_ml - truth) < 3 * found.mcse < 0.2
