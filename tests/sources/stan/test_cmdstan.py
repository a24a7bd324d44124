"""Real fits by CmdStan, written with six digits. CMDSTAN names its folder."""

import os

import pandas as pd
import pytest

import jaxbridge as jb
from tests.helpers import KEY, quietly
from tests.sources.stan.programs import SCHOOLS, STRUCTURED, program, structured_truth

pytestmark = [pytest.mark.slow, pytest.mark.skipif("CMDSTAN" not in os.environ, reason="needs CmdStan")]


def case(name, request):
    if name == "turtles":
        table = pd.read_csv(request.getfixturevalue("shared_data") / "classic" / "turtles.csv")
        return {"N": len(table), "C": table.clutch.max(), **table}, -156.7197
    return (STRUCTURED, structured_truth()) if name == "structured" else (SCHOOLS, -31.31135)


@pytest.mark.parametrize(
    ("name", "fitted_with_tilde", "ceiling"),
    [("centred", False, 0.1), ("noncentred", True, 0.02), ("turtles", False, 0.04), ("structured", True, 0.02)],
)
def test_a_real_fit_in_both_forms(name, fitted_with_tilde, ceiling, tmp_path, request):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    data, truth = case(name, request)
    for tilde in (False, True):
        (tmp_path / f"tilde_{tilde}.stan").write_text(program(name, tilde))
    model = cmdstanpy.CmdStanModel(stan_file=tmp_path / f"tilde_{fitted_with_tilde}.stan", cpp_options={"O": 0})
    fit = model.sample(data, seed=1, sig_figs=6, adapt_delta=0.95, output_dir=tmp_path / "draws", show_progress=False)

    as_fitted = jb.Posterior.from_stan(model, fit, data=data)
    other_form = jb.Posterior.from_stan(tmp_path / f"tilde_{not fitted_with_tilde}.stan", tmp_path / "draws", data=data)
    evidence, other = (quietly(jb.bridge_sample, KEY, posterior) for posterior in (as_fitted, other_form))
    print(f"{name}: reference {truth:.4f}\n{evidence}\nThe other form: {other.log_ml:.4f}")
    # Chains that diverge miss a funnel's neck. That bias is flagged, and is no part of the Monte Carlo error.
    assert abs(evidence.log_ml - truth) < 3 * (evidence.mcse if evidence.reliable else ceiling)
    assert evidence.mcse < ceiling
    assert other.log_ml == pytest.approx(evidence.log_ml, abs=1e-3)
    assert evidence.reliable or name == "centred"  # where NUTS rightly raises doubts
