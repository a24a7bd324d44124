"""NumPyro's handlers are global, yet two threads can each work on a model."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers

Y = np.linspace(-1, 2, 4)


def test_two_models_in_two_threads():
    together = threading.Barrier(2)

    def estimate(width):
        def model():
            mu = numpyro.sample("mu", dist.Normal(0, width))
            time.sleep(0.02)  # the other thread's turn
            numpyro.sample("y", dist.Normal(mu), obs=Y)

        precision = len(Y) + width**-2
        draws = {"mu": np.random.default_rng(0).normal(Y.sum() / precision, precision**-0.5, (4, 500))}
        together.wait()
        return jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, draws))

    with ThreadPoolExecutor(2) as pool:
        for width, evidence in zip((1.0, 3.0), pool.map(estimate, (1.0, 3.0)), strict=True):
            assert_recovers(evidence, stats.multivariate_normal(cov=np.eye(4) + width**2).logpdf(Y), 0.002)
