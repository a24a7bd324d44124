"""Latent states that pymc-extras has summed out."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_markov_chain():
    pm, extras = pytest.importorskip("pymc"), pytest.importorskip("pymc_extras")
    y, moves = np.array([0.1, 1.9, 2.4, -0.3, 2.2]), np.array([[0.8, 0.2], [0.3, 0.7]])
    with pm.Model() as model:
        start = pm.Categorical.dist([0.5, 0.5])
        state = extras.distributions.DiscreteMarkovChain("state", P=moves, init_dist=start, shape=len(y))
        pm.Normal("y", pm.Normal("d", 2, 0.5) * state, observed=y)
    paths, d = np.array(list(itertools.product([0, 1], repeat=len(y)))), np.linspace(-1, 5, 60_001)
    chances = moves[paths[:, :-1], paths[:, 1:]].prod(1) / 2
    q = stats.norm.pdf(y, d[:, None, None] * paths).prod(2) @ chances * stats.norm.pdf(d, 2, 0.5)
    draws = {"d": np.interp(np.random.default_rng(0).random((4, 500)), q.cumsum() / q.sum(), d)}
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_pymc(extras.marginalize(model, ["state"]), draws))
    assert_recovers(evidence, np.log(np.trapezoid(q, d)), 0.003)
