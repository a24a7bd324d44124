"""The gradient of log Z, and its error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxbridge as jb
from benchmarks import gradients
from tests.helpers import KEY


def kernel(x, shape, rate):
    return (shape - 1) * jnp.log(x) - rate * x


DRAWS = np.random.default_rng(0).gamma(3, 1 / 2, (4, 1000))


def test_a_setting_with_several_parts_and_a_control_variate():
    posterior = jb.Posterior(kernel, DRAWS, support=(0, None), args=(3.0, 2.0))
    found = jb.gradient(KEY, lambda s: posterior.with_args(s["shape"], s["rate"]), {"shape": 3.0, "rate": 2.0})
    assert found.reliable
    assert abs(found.value["shape"] - special.digamma(3) + np.log(2)) < 3.5 * found.mcse["shape"] < 0.01
    # A change of the rate only shifts log x, which the control variate undoes entirely.
    assert abs(found.value["rate"] + 1.5) < 3.5 * found.mcse["rate"] < 1e-4


def test_a_hidden_edge_is_not_taken_for_a_control_variate():
    def cut(x, rate):
        return jnp.where(x > 0, -rate * x**2 / 2, -jnp.inf)

    posterior = jb.Posterior(cut, np.abs(np.random.default_rng(0).normal(size=(4, 1000))), args=(1.0,))
    found = jb.gradient(KEY, posterior.with_args, 1.0)
    assert abs(found.value + 0.5) < 3.5 * found.mcse < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", gradients.MODELS)
def test_intervals_cover(name):
    off, mcse = gradients.study(name, range(40))
    assert np.mean(np.abs(off) < 1.96 * mcse) >= 0.85  # three binomial errors below 95%
    assert mcse.mean() < 0.1


def test_misuse_is_named():
    posterior = jb.Posterior(kernel, DRAWS, support=(0, None), args=(3.0, 2.0))
    with pytest.raises(jb.InputError, match="Pass a function"):
        jb.gradient(KEY, posterior, 3.0)
    with pytest.raises(jb.InputError, match="needs values"):
        jax.jit(lambda shape: jb.gradient(KEY, lambda s: posterior.with_args(s, 2.0), shape))(3.0)
