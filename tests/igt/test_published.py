"""Classic models with published or quadrature values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.special import log_ndtr
from numpyro.distributions import constraints

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers, nuts

pytestmark = pytest.mark.slow


@pytest.fixture
def table(shared_data):
    return lambda name: pd.read_csv(shared_data / "classic" / f"{name}.csv")


def check(model, truth, ceiling, slack=0.0, **options):
    evidence = jb.bridge_sample(KEY, nuts(model, draws=2000, warmup=500, **options))
    print(truth, evidence)
    assert_recovers(evidence, truth, ceiling, slack=slack)


@pytest.mark.parametrize(("effect", "truth"), [(None, -20.80927), ("Cauchy", -17.96094), ("HalfCauchy", -17.27072)])
def test_sleep(effect, truth, table):
    extra = table("sleep").extra.to_numpy()

    def model():
        variance = numpyro.sample("variance", dist.ImproperUniform(constraints.positive, (), ()))
        numpyro.factor("jeffreys", -jnp.log(variance))
        delta = numpyro.sample("delta", getattr(dist, effect)(scale=0.5**0.5)) if effect else 0.0
        numpyro.sample("d", dist.Normal(delta * variance**0.5, variance**0.5), obs=extra[10:] - extra[:10])

    # These runs are cheap, so judge ten of them.
    draws, scores = nuts(model, draws=2000, warmup=500, chains=20).get_samples(group_by_chain=True), []
    for run in range(10):
        pair = {name: site[2 * run : 2 * run + 2] for name, site in draws.items()}
        evidence = jb.bridge_sample(jax.random.key(run), jb.Posterior.from_numpyro(model, pair, allow_improper=True))
        assert evidence.reliable
        assert evidence.mcse < 0.01
        scores.append((evidence.log_ml - truth) / evidence.mcse)
    print(np.round(scores, 1))
    assert np.sqrt(np.mean(np.square(scores))) < 1.7  # chi-square with ten degrees of freedom, at 0.1%


@pytest.mark.parametrize(("free", "truth"), [(False, -37.53413), (True, -37.79831)])
def test_hier_normal(free, truth, table):
    y = table("hier_normal").y.to_numpy()

    def model():
        mu = numpyro.sample("mu", dist.Normal()) if free else 0.0
        tau = numpyro.sample("tau2", dist.InverseGamma(1.0, 1.0)) ** 0.5
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau))), obs=y)

    check(model, truth, 0.02)


@pytest.mark.parametrize(("clutches", "truth"), [(False, -156.4786), (True, -156.7197)])
def test_turtles(clutches, truth, table):
    y, x, clutch = (table("turtles")[name].to_numpy() for name in ("y", "x", "clutch"))

    def model():
        alpha = numpyro.sample("alpha", dist.Normal(0, 10**0.5).expand([2]))
        linear = alpha[0] + alpha[1] * x
        if clutches:
            share = numpyro.sample("share", dist.Uniform())  # σ² / (1 + σ²), so that p(σ²) = (1 + σ²)⁻²
            linear += (share / (1 - share)) ** 0.5 * numpyro.sample("b", dist.Normal().expand([clutch.max()]))[
                clutch - 1
            ]
        numpyro.factor("y", log_ndtr((2 * y - 1) * linear))

    check(model, truth, 0.02)


def test_ier_with_one_factor(table):
    """Two factors have two modes, and the published value counts one: see `benchmarks.multimodal.exchange_rates`."""
    y = table("ier").to_numpy()

    def model():
        first = numpyro.sample("first", dist.HalfNormal())
        loadings = jnp.append(first, numpyro.sample("others", dist.Normal().expand([5])))
        noise = numpyro.sample("noise", dist.InverseGamma(1.1, 0.05).expand([6]))
        numpyro.sample("y", dist.MultivariateNormal(0, jnp.outer(loadings, loadings) + jnp.diag(noise)), obs=y)

    start = {"first": 0.5, "others": jnp.full(5, 0.5), "noise": jnp.full(6, 0.3)}
    kernel = {"init_strategy": numpyro.infer.init_to_value(values=start)}
    check(model, -1014.271, 0.03, slack=0.01, kernel=kernel)  # the published value is a Warp-III estimate itself
