"""A real brms fit, through the manual's recipe and the command."""

import shutil
import subprocess

import numpy as np
import pytest

from benchmarks import brms


@pytest.mark.slow
def test_crossed_random_effects(tmp_path):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "find.package('brms')"]).returncode:
        pytest.skip("needs R with brms")
    brms.fit_in_r(tmp_path, repetitions=1)
    result, (truth, error) = brms.run_command(tmp_path, seed=0), brms.reference(brms.simulate())
    assert result["reliable"] and result["error"] < 0.1 and error < 0.02
    assert abs(result["log_ml"] - truth) < 3 * np.hypot(result["error"], error)
