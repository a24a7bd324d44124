"""An array that was refilled in place never gives the answer for its earlier values."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers

NEW = np.random.default_rng(0).normal(3, 1, 20)
DRAWS = np.random.default_rng(1).normal(NEW.sum() / 21, 21**-0.5, (4, 500))


def joint(mu, y):
    return norm.logpdf(mu) + norm.logpdf(y, mu).sum()


def in_a_module(y):
    module = types.ModuleType("settings")
    module.y = y
    return lambda mu: joint(mu, module.y)


def in_a_class(y):
    base = type("Base", (), {"y": y})
    return type("Model", (base,), {"density": lambda self, mu: joint(mu, self.y)})().density


def in_a_loop(y):
    return lambda mu: jax.lax.scan(lambda mu, _: (mu, joint(mu, y)), mu, length=1)[1][0]


HOLDERS = {
    "closure": lambda y: lambda mu: joint(mu, y),
    "jit": lambda y: jax.jit(lambda mu: joint(mu, y)),
    "module": in_a_module,
    "class": in_a_class,
    "loop": in_a_loop,
}


def refilled(y, new):
    """It returns the compiled function that keeps the earlier values alive."""
    sampler = jax.jit(lambda mu: mu + y)
    sampler(0.0)
    y[...] = new
    return sampler


@pytest.mark.parametrize("y", [np.zeros(20), np.zeros(20, int)], ids=["floats", "integers"])
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_density_is_of_the_present_values_or_is_refused(holder, y):
    log_density, _sampler = HOLDERS[holder](y := y.copy()), refilled(y, NEW)
    try:
        target = jb.Posterior(log_density, DRAWS, modes="off")._target
    except jb.InputError as error:
        assert "changed in place" in str(error)
    else:
        assert float(target.log_q(jnp.ones(1))) == pytest.approx(float(joint(1.0, y.copy())))


def test_an_argument_and_an_array_that_only_numpy_reads_give_the_truth():
    _sampler, truth = refilled(y := np.zeros(20), NEW), stats.multivariate_normal(cov=np.eye(20) + 1).logpdf(NEW)
    for posterior in jb.Posterior(joint, DRAWS, args=(y,)), jb.Posterior(lambda mu: joint(mu, y + 0), DRAWS):
        assert_recovers(jb.bridge_sample(KEY, posterior), truth, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("is_argument", [False, True])
def test_a_loop_of_fits(is_argument):
    y = np.zeros(20)

    def model(data=y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=data)

    fits = [MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False) for _ in range(2)]
    for mcmc, values in zip(fits, (NEW - 3, NEW), strict=True):
        y[:] = values
        mcmc.run(KEY, *[y] * is_argument)
    try:
        evidence = jb.bridge_sample(KEY, fits[1])
    except jb.InputError as error:
        assert "changed in place" in str(error)
    else:
        assert_recovers(evidence, stats.multivariate_normal(cov=np.eye(20) + 1).logpdf(NEW), 0.002)


def test_draws_of_the_earlier_values_are_told_their_cause():
    _sampler = refilled(y := np.zeros(20), NEW)
    with pytest.warns(jb.ReliabilityWarning):
        evidence = jb.bridge_sample(KEY, jb.Posterior(joint, DRAWS - NEW.sum() / 21, args=(y,)))
    assert "mismatch" in evidence.flags and "changed in place" in str(evidence)
