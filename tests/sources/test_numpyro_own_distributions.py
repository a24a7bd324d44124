"""A user's own distribution is integrated where that is feasible, and flagged where it is not."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

import jaxbridge as jb
from benchmarks.targets import normals
from jaxbridge._checks.flags import Flag

Z = normals(0, 1)[..., 0]
slow = pytest.mark.slow


class Own(dist.Distribution):
    """It has no sampler, as most such classes have none."""

    support = None

    def __init__(self, log_prob, support=constraints.real, batch_shape=(), event_shape=()):
        self.log_prob, self.support = log_prob, support
        super().__init__(batch_shape, event_shape)


def verdict(model, x=Z, **options):
    posterior = jb.Posterior.from_numpyro(model, {"x": x}, groups=None, **options)
    return bool(posterior._status & Flag.UNNORMALISED_PRIOR), " ".join(posterior._facts.normalisation)


def test_a_prior_without_its_constant_is_named_with_the_constant():
    flagged, notes = verdict(lambda: numpyro.sample("x", Own(lambda x: -(x**2) / 2)))
    assert flagged
    assert "prior of x integrates to exp(0.919)" in notes


@pytest.mark.parametrize(
    ("log_prob", "support", "x"),
    [
        (lambda x: -jnp.log(jnp.pi * (1 + x**2)), constraints.real, Z),
        pytest.param(lambda x: -1e3 * x + jnp.log(1e3), constraints.positive, np.abs(Z) / 1e3, marks=slow),
        pytest.param(lambda x: jnp.where(jnp.abs(x) < 5, -jnp.log(10), -jnp.inf), constraints.real, Z, marks=slow),
    ],
)
def test_a_sound_prior_passes(log_prob, support, x):
    assert not verdict(lambda: numpyro.sample("x", Own(log_prob, support)), x)[0]


@pytest.mark.parametrize("support", [constraints.nonnegative_integer, pytest.param(None, marks=slow)])
@pytest.mark.parametrize("whole", [True, False])
def test_a_likelihood_of_counts_is_summed(support, whole):
    def model():
        rate = jnp.exp(numpyro.sample("x", dist.Normal()) / 10) * jnp.array([2.0, 30.0, 400.0])
        poisson = Own(lambda y: y * jnp.log(rate) - rate - whole * gammaln(y + 1), support, (3,))
        numpyro.sample("y", poisson, obs=np.array([0, 35, 380]))

    flagged, notes = verdict(model)
    assert flagged != whole
    assert ("likelihood of y" in notes) != whole


def test_what_cannot_be_checked_is_flagged_until_it_is_vouched_for():
    def model():
        numpyro.sample("x", Own(dist.Normal().expand([3]).to_event(1).log_prob, constraints.real_vector, (), (3,)))

    flagged, notes = verdict(model, normals(0, 3))
    assert flagged
    assert "could not be checked" in notes
    assert "allow_improper='x'" in notes
    assert not verdict(model, normals(0, 3), allow_improper=True)[0]
