"""Keys of every kind, and data or a process that is already on a mesh."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbridge as jb
from tests.helpers import assert_recovers, standard_normal

DRAWS = {"x": np.random.default_rng(0).normal(size=(4, 1000, 1))}


@pytest.mark.parametrize("generator", ["rbg", "threefry2x32"])
def test_a_raw_key_of_any_generator(generator):
    key = jax.random.PRNGKey(0, impl=generator)
    assert_recovers(jb.bridge_sample(key, jb.Posterior(standard_normal, DRAWS)), 0, 1e-4)


def test_a_forgotten_key_is_named():
    posterior = jb.Posterior(standard_normal, DRAWS)
    with pytest.raises(jb.InputError, match=r"bridge_sample\(jax.random.key\(0\), fit\)"):
        jb.bridge_sample(posterior)
    with pytest.raises(jb.InputError, match="random key must come first"):
        jb.bridge_sample(posterior=posterior)


@pytest.mark.slow
@pytest.mark.as_users_run
def test_a_mesh_that_is_set_and_data_that_lie_on_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "tests.density.mesh_worker"]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=600)
