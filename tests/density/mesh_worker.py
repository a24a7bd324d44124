"""Run with two devices."""

import jax
import numpy as np
from jax.scipy.stats import norm
from jax.sharding import NamedSharding, PartitionSpec
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers

mesh = jax.make_mesh((2,), ("rows",))
y = np.random.default_rng(0).normal(size=20)
draws = np.random.default_rng(1).normal(y.sum() / 21, 21**-0.5, (4, 1000))
placed, placed_draws = jax.device_put((y, draws), NamedSharding(mesh, PartitionSpec("rows")))
truth = stats.multivariate_normal(np.zeros(20), np.eye(20) + 1).logpdf(y)


def log_density(mu, y):
    return norm.logpdf(mu) + norm.logpdf(y, mu).sum()


assert_recovers(jb.bridge_sample(KEY, jb.Posterior(log_density, placed_draws, args=(placed,))), truth, 1e-3)
assert_recovers(jb.bridge_sample(KEY, jb.Posterior(lambda mu: log_density(mu, placed), draws)), truth, 1e-3)
with jax.set_mesh(mesh):
    for posterior in (
        jb.Posterior(log_density, draws, args=(placed,)),
        jb.Posterior(lambda mu: log_density(mu, placed), draws),
    ):
        assert_recovers(jb.bridge_sample(jax.random.key(0), posterior, mesh=mesh), truth, 1e-3)
