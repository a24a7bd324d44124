"""Label switching and flips of sign, against sums that need no MCMC."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxbridge as jb
from benchmarks import multimodal
from tests.helpers import KEY, assert_recovers, nuts, quietly

slow = pytest.mark.slow


def orders(components, apart):
    return [np.roll(np.arange(components), chain * apart) for chain in range(4)]


@pytest.mark.parametrize("apart", [False, True], ids=["one labelling", "each its own"])
@pytest.mark.parametrize("components", [pytest.param(2, marks=slow), 3, *(pytest.param(k, marks=slow) for k in (5, 8))])
def test_a_mixture_counts_every_labelling(components, apart):
    case = multimodal.separated_mixture(components)
    evidence = jb.bridge_sample(KEY, case.posterior(multimodal.separated_draws(components, orders(components, apart))))
    assert_recovers(evidence, case.log_z, 0.01)
    assert f"any order of {components} labels" in evidence.notes[0]


def test_the_option_keeps_one_labelling():
    case, draws = multimodal.separated_mixture(3), multimodal.separated_draws(3, orders(3, False))
    assert_recovers(jb.bridge_sample(KEY, case.posterior(draws, modes="off")), case.log_z - np.log(6), 0.01)
    with pytest.raises(jb.InputError, match="modes must be"):
        case.posterior(draws, modes=True)


def test_an_ordered_model_gets_no_correction():
    def log_density(x):
        return jax.scipy.stats.norm.logpdf(x, 0, 3).sum()

    draws = np.sort(np.random.default_rng(0).normal(0, 3, (4, 1000, 3)))
    ordered = multimodal.dist.constraints.ordered_vector
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior(log_density, draws, support=ordered)), -np.log(6), 0.01)


@slow
@pytest.mark.parametrize(
    "make",
    [
        multimodal.overlapping_mixture,
        multimodal.hidden_markov,
        multimodal.one_factor,
        lambda: multimodal.one_factor(0.2),
    ],
    ids=["overlapping", "hidden Markov", "one factor", "one factor that leans"],
)
@pytest.mark.parametrize("chains", [1, 2])
def test_nuts_fits(make, chains):
    case = make()
    fit = nuts(case.model, *case.args, draws=4000 // chains, chains=chains, warmup=600)
    assert_recovers(quietly(jb.bridge_sample, KEY, fit), case.log_z, 0.05)


@slow
def test_a_prebuilt_posterior_keeps_its_symmetries_under_a_trace():
    case = multimodal.separated_mixture(3)
    posterior = case.posterior(multimodal.separated_draws(3, orders(3, True)))
    assert_recovers(jax.jit(jb.bridge_sample)(KEY, posterior), case.log_z, 0.01)
    # A prior that leans breaks the symmetry, so each labelling has to count for itself.
    leaning = multimodal.separated_mixture(3, [-1.0, 0.0, 1.0])
    assert_recovers(jb.reweight(KEY, posterior, posterior.with_args(*leaning.args)), leaning.log_z, 0.02)


def mirrored(x, centre, lean):
    bumps = jax.scipy.stats.norm.logpdf(x, jax.numpy.array([centre, -centre]))
    return jax.nn.logsumexp(bumps + jax.numpy.array([lean, 0]))


@slow
def test_a_batch_uses_its_first_members_symmetries_and_verifies_them():
    centres, leans = np.array([6.0, 7, 8, 9]), np.array([0.0, 0, 1, 0])
    draws = centres[:, None, None] + np.random.default_rng(0).normal(size=(4, 2, 1000))
    batch = quietly(
        jb.bridge_batch, KEY, lambda key, m: jb.Posterior(mirrored, m[0], args=m[1:]), (draws, centres, leans)
    )
    assert_recovers(batch, np.log1p(np.exp(leans)), 0.01)
    assert batch[2].modes[0].share == pytest.approx(special.expit(1), abs=0.01)
