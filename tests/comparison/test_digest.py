"""What the digest of observed values tells apart, and what it leaves alike."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxbridge as jb
from jaxbridge._statistics.digest import UNKNOWN, differ, digest_of, together

KINDS = {
    "normal": lambda random, n: random.normal(size=n),
    "offset": lambda random, n: random.normal(1000, 1, n),
    "tiny": lambda random, n: random.lognormal(-40, 1, n),
    "skewed": lambda random, n: random.lognormal(5, 3, n),
    "binary": lambda random, n: random.permutation(np.arange(n) % 3 == 0).astype(float),
    "ratings": lambda random, n: random.permutation(np.arange(n) % 5 + 1.0),
    "tenths": lambda random, n: random.normal(5, 2, n).round(1),
}
traced = jax.jit(lambda y: digest_of([y]))


def standardised(y):
    return (y - y.mean()) / y.std()


@pytest.fixture(params=[(kind, n) for kind in KINDS for n in (5, 20_000)], ids=str)
def y(request):
    return KINDS[request.param[0]](np.random.default_rng(0), request.param[1])


def test_order_parts_rounding_and_a_trace_make_no_difference(y):
    whole, parts = digest_of([y]), np.split(y, [1, len(y) // 2])
    alike = [
        digest_of([y[::-1].reshape(5, -1).astype(np.float32)]),
        digest_of([*parts, np.full(3, np.nan)]),
        together(np.stack([digest_of([part]) for part in parts])),
        np.asarray(traced(y)),
        whole[:3],  # all that an older result holds
    ]
    assert not any(differ(whole, other) or differ(other, whole) for other in alike)


def test_a_single_changed_value_is_noticed(y):
    edited = y.copy()
    edited[len(y) // 2] += 0.1 * y.std()
    assert differ(digest_of([y]), digest_of([edited])) and differ(traced(y), traced(edited))
    assert not differ(digest_of([y]), UNKNOWN)


@pytest.mark.parametrize("n", [5, 300, 20_000])
@pytest.mark.parametrize("kind", ["normal", "ratings", "tenths"])
def test_arithmetic_in_float32_is_no_change(kind, n):
    y = KINDS[kind](np.random.default_rng(1), n)
    for change in (standardised, lambda y: y / 100, lambda y: y.__array_namespace__().log1p(abs(y))):
        assert not differ(digest_of([change(y)]), digest_of([change(jnp.asarray(y))]))


@pytest.mark.parametrize("n", [5, 1000, 100_000])
def test_standardised_outcomes_differ(n):
    outcomes = np.random.default_rng(0).normal(size=(8, n))
    for mean, sd in [(0, 1), (100, 15)]:
        first, *others = (digest_of([mean + sd * standardised(y)]) for y in outcomes)
        assert all(differ(first, other) for other in others)


def test_other_arguments_bring_their_own_digest():
    def model(y, width):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, width))), obs=y)

    y, draws = np.array([0.5, 1.5]), {"mu": np.random.default_rng(0).normal(size=(2, 50))}
    posterior = jb.Posterior.from_numpyro(model, draws, model_args=(y, 1.0), modes="off")
    assert differ(posterior._digest, posterior.with_args(y + 1)._digest)
    assert np.array_equal(posterior._digest, posterior.with_args(width=2.0)._digest)
