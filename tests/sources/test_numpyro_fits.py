"""What a fitted MCMC says of itself: its kernel, its divergences and its last density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import AIES, MCMC, NUTS, HMCGibbs
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers, nuts, quietly

pytestmark = pytest.mark.slow


def two_means(y):
    a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal())
    numpyro.sample("unused", dist.Gamma(5.0))
    numpyro.sample("y", dist.Normal(a + b), obs=y)


TRUTH = stats.norm.logpdf(1, 0, np.sqrt(3))


def test_a_gibbs_fit_reports_divergences_and_catches_edited_data():
    def update_a(rng_key, gibbs_sites, hmc_sites):
        return {"a": dist.Normal((1 - hmc_sites["b"]) / 2, np.sqrt(0.5)).sample(rng_key)}

    y = np.ones(1)
    mcmc = MCMC(HMCGibbs(NUTS(two_means), update_a, ["a"]), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, y, extra_fields=("hmc_state.diverging",))
    assert_recovers(jb.bridge_sample(KEY, mcmc), TRUTH, 0.01)

    mcmc._states["hmc_state.diverging"] = np.arange(3000)[None] < 7
    assert jb.Posterior.from_mcmc(mcmc)._n_divergent == 7
    del mcmc._states["hmc_state.diverging"]
    assert "did not record divergences" in jb.Posterior.from_mcmc(mcmc)._facts.notes[0]

    mcmc.post_warmup_state = mcmc.last_state  # as for continuing the run; it is no warm-up
    y[0] = 3
    with pytest.raises(jb.InputError, match="changed after the run"):
        jb.Posterior.from_mcmc(mcmc)


def test_an_ensemble_fit_with_edited_data_is_not_reliable():
    y = np.ones(1)
    options = {"num_chains": 16, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(AIES(two_means), num_warmup=500, num_samples=2000, **options)
    mcmc.run(KEY, y)
    assert_recovers(jb.bridge_sample(KEY, mcmc), TRUTH, 0.01)
    y[0] = 3
    edited = quietly(jb.bridge_sample, KEY, mcmc)
    assert "mismatch" in edited.flags
    assert "AIES stores no density" in str(edited)


@pytest.mark.parametrize("bits", [10, 7])
def test_coarse_products_are_not_taken_for_edited_data(bits):
    random, device = np.random.default_rng(0), {"bits": bits}
    x = np.c_[np.ones(1000), random.normal(size=(1000, 2))]
    y = x @ [20, 1, -1] + random.normal(size=1000)

    def model(x, y):
        beta = numpyro.sample("beta", dist.Normal(0, 30).expand([3]))
        if device["bits"]:
            x, beta = (jax.lax.reduce_precision(jnp.asarray(part), 8, device["bits"]) for part in (x, beta))
        numpyro.sample("y", dist.Normal(x @ beta), obs=y)

    start = numpyro.infer.init_to_value(values={"beta": jnp.array([20.0, 1, -1])})
    mcmc = nuts(model, x, y, draws=500, kernel={"init_strategy": start, "max_tree_depth": 4})
    device["bits"] = None
    notes = jb.Posterior.from_mcmc(mcmc)._facts.notes
    assert bits == 10 or any("rounded its matrix products" in note for note in notes)  # ten may pass unseen
    y[0] += 3
    with pytest.raises(jb.InputError, match="changed after the run"):
        jb.Posterior.from_mcmc(mcmc)


def test_rounding_in_large_counts_is_not_taken_for_edited_data():
    def model(y):
        numpyro.sample("y", dist.Poisson(1e4 * numpyro.sample("rate", dist.Gamma(100.0, 100.0))), obs=y)

    y = np.random.default_rng(0).poisson(1e4, 100)
    mcmc = nuts(model, y, draws=200, kernel={"max_tree_depth": 4})
    assert jb.Posterior.from_mcmc(mcmc)._facts.n_observed == 100
