"""Densities that call out of JAX, or that raise inside it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers

slow = pytest.mark.slow


@pytest.mark.skipif(not shutil.which("taskset"), reason="cores cannot be chosen here")
@pytest.mark.parametrize(
    ("language", "cores", "count"),
    [pytest.param(*case, 3, marks=pytest.mark.as_users_run) for case in (("numpy", 1), ("stan", 2))]
    + [
        pytest.param(language, cores, 200, marks=slow, id=f"study-{language}-{cores}")
        for language in ("numpy", "stan")
        for cores in (1, 2)
    ],
)
def test_a_density_outside_jax_returns(language, cores, count):
    if language == "stan":
        pytest.importorskip("stanli")
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    finished = subprocess.run(
        ["taskset", "-c", allowed, sys.executable, "-m", "tests.sources.callback_worker", language, str(count)],
        cwd=Path(__file__).parents[2],
        check=True,
        timeout=300 + 10 * count,
        capture_output=True,
        text=True,
    )
    assert int(finished.stdout) == count


def test_a_check_that_fails_far_from_the_draws_stops_nothing():
    equinox = pytest.importorskip("equinox")

    def log_density(x):
        return 2 + norm.logpdf(equinox.error_if(x, jnp.abs(x) > 8, "out of range"))

    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior(log_density, draws)), 2, 0.001)


@slow
def test_an_ode_solver_gives_the_closed_form():
    diffrax = pytest.importorskip("diffrax")
    times = np.array([0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37])
    y = 4 * np.exp(-0.2 * times) + 0.2 * np.random.default_rng(0).normal(size=10)

    def log_density(curve, log_rate):
        return norm.logpdf(y, curve, 0.2).sum(-1) + norm.logpdf(log_rate, -2, 0.5)

    def solved(log_rate):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda time, amount, _: -jnp.exp(log_rate) * amount),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            0.1,
            4.0,
            saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            max_steps=256,
        )
        return log_density(solution.ys, log_rate)

    grid, step = np.linspace(-3, 0, 30_001, retstep=True)
    heights = np.asarray(log_density(4 * np.exp(-np.exp(grid)[:, None] * times), grid), float)
    draws = np.interp(np.random.default_rng(1).random((4, 500)), special.softmax(heights).cumsum(), grid)
    truth = special.logsumexp(heights) + np.log(step)
    assert_recovers(jb.bridge_sample(KEY, jb.Posterior(solved, draws)), truth, 0.002, slack=1e-4)
