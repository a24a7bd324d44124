"""The solver on ratios that are far apart."""

import jax
import numpy as np
import pytest

import jaxbridge as jb
from tests.helpers import assert_recovers


@pytest.mark.parametrize("side", [0, 1], ids=["posterior", "proposal"])
@pytest.mark.parametrize("outlier", [1e13, 1e22, 1e37, -1e22])
def test_one_extreme_ratio_counts_as_one(outlier, side):
    random = np.random.default_rng(0)
    sides = [7 + random.normal(mean, 0.5, (4, 1000)) for mean in (0.125, -0.125)]
    sides[side][0, 0] = outlier
    assert_recovers(jb.solve_bridge(sides[0], sides[1].ravel()), 7, 0.01)
    assert_recovers(jax.jit(jb.solve_bridge)(sides[0], sides[1].ravel()), 7, 0.01)
