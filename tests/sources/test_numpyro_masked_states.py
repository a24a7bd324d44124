"""A discrete latent that is masked and yet used has no prior, as before an animal's first capture."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers, quietly

CAUGHT = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 0]])
GRID = np.linspace(0, 1, 4001)[1:-1]


def recaptures(masks_the_state):
    survival = numpyro.sample("survival", dist.Uniform())

    def occasion(carry, caught):
        is_known, alive = carry
        with numpyro.plate("animals", len(CAUGHT)):
            with handlers.mask(mask=is_known if masks_the_state else True):
                chance = dist.util.clamp_probs(jnp.where(is_known, survival * alive, 1.0))
                alive = numpyro.sample("alive", dist.Bernoulli(chance), infer={"enumerate": "parallel"})
            numpyro.sample("caught", dist.Bernoulli(dist.util.clamp_probs(0.6 * alive)).mask(is_known), obs=caught)
        return (is_known | (caught == 1), alive), None

    scan(occasion, (CAUGHT[:, 0] == 1, jnp.ones(len(CAUGHT), int)), CAUGHT.T[1:])


def log_likelihood(history):
    """Of the Cormack-Jolly-Seber model on the grid, given the first capture."""
    alive, dead = 1, 0
    for caught in history[history.argmax() + 1 :]:
        alive, dead = alive * GRID * (0.6 if caught else 0.4), (dead + alive * (1 - GRID)) * (1 - caught)
    return np.log(alive + dead)


def posterior(masks_the_state, **options):
    weights = special.softmax(sum(map(log_likelihood, CAUGHT)))
    draws = np.interp(stats.uniform.rvs(size=(4, 500), random_state=0), weights.cumsum(), GRID)
    return jb.Posterior.from_numpyro(recaptures, {"survival": draws}, model_args=(masks_the_state,), **options)


@pytest.mark.slow
def test_a_masked_state_that_the_next_step_uses_is_a_fault():
    evidence = quietly(jb.bridge_sample, KEY, posterior(True))
    assert "unnormalised_prior" in evidence.flags and "masked elements of the discrete latent alive" in str(evidence)
    assert "unnormalised_prior" not in quietly(jb.bridge_sample, KEY, posterior(True, allow_improper="alive")).flags


@pytest.mark.slow
def test_without_that_mask_it_is_the_textbook_model():
    truth = special.logsumexp(sum(map(log_likelihood, CAUGHT))) - np.log(4000)
    assert_recovers(jb.bridge_sample(KEY, posterior(False)), truth, 0.01, slack=3e-4)


@pytest.mark.parametrize("masks_the_likelihood", [False, True])
def test_padding_is_no_fault(masks_the_likelihood):
    def mixture(real):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", dist.Categorical(jnp.ones(3) / 3).mask(real), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(x + z).mask(real | (not masks_the_likelihood)), obs=np.zeros(3))

    draws = {"x": np.random.default_rng(0).normal(size=(2, 100))}
    found = jb.Posterior.from_numpyro(mixture, draws, model_args=(np.arange(3) < 2,), groups=None, modes="off")
    assert bool(found._facts.normalisation) != masks_the_likelihood
