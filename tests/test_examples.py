"""The examples, and the code in the README and the docs, run as written."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jaxbridge._checks.flags import Flag
from tests.helpers import assert_recovers

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))

    return run


def test_beta_binomial(run):
    for evidence in run("beta_binomial")["fresh"]:
        assert_recovers(evidence, np.log(1 / 11), 0.01)
    assert Path("beta_binomial.png").exists()


@pytest.mark.slow
def test_ev_individual(run):
    found = run("ev_individual", "--subjects", 2)
    assert_recovers(found["bridge"], found["importance"].log_ml, 0.01, slack=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::jaxbridge.ReliabilityWarning")
def test_ev_hierarchical(run):
    found = run("ev_hierarchical", "--subjects", 6, "--draws", 1000, "--means", "mu_w")
    error = np.sqrt(found["full"].mcse ** 2 + found["restricted"].mcse ** 2 + found["ratio"].mcse ** 2)
    assert abs(found["full"].log_ml - found["restricted"].log_ml - found["ratio"].log_bf) < 3.5 * error < 1.2


@pytest.mark.slow
def test_two_models(run):
    found = run("two_models")
    sd = np.linspace(0.3, 3, 2701)
    joint = np.exp(stats.norm.logpdf(found["y"][:, None], 0, sd).sum(0)) * stats.halfnorm.pdf(sd, 0, 2)
    assert_recovers(found["results"]["null"], np.log(joint.sum() * 0.001), 0.002)


def test_prior_sensitivity(run):
    found = run("prior_sensitivity")
    exact = [stats.multivariate_normal(cov=np.eye(20) + width**2).logpdf(found["y"]) for width in found["widths"]]
    assert_recovers(found["evidence"], exact, 0.03)


@pytest.mark.slow
def test_empirical_bayes(run):
    found = run("empirical_bayes")
    assert np.exp(found["log_width"]) == pytest.approx(np.sqrt(np.mean(found["y"] ** 2) - 1), rel=0.03)
    assert 1 < found["samplings"] < 40


@pytest.mark.slow
def test_simulation_study(run):
    found = run("simulation_study", "--sets", 8, "--part", 4)
    exact = stats.multivariate_normal(cov=np.eye(20) + 1).logpdf(found["data"][4:])
    assert_recovers(found["parts"][1], exact, 0.001)


@pytest.mark.slow
def test_batch_prior(run):
    found, sds = run("batch_prior"), np.linspace(1, 2, 101)
    exact = [stats.multivariate_normal(cov=1 + (1 + sd**2) * np.eye(20)).logpdf(found["scores"]).sum() for sd in sds]
    assert np.exp(found["log_sd"]) == pytest.approx(sds[np.argmax(exact)], abs=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::jaxbridge.ReliabilityWarning")
def test_mixture_components(run):
    results = run("mixture_components")["results"]
    assert max(results, key=lambda name: results[name].log_ml) == "K = 3"
    assert Path("mixture_components.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("default::jaxbridge.ReliabilityWarning")
def test_ev_recovery(run):
    log_bf = run("ev_recovery", "--studies", 4)["factor"].log_bf
    assert log_bf[1::2].mean() > 0 > log_bf[0::2].mean()


@pytest.mark.slow
def test_blackjax(run):
    assert_recovers(run("blackjax_schools")["evidence"], -31.31135, 0.02)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            p, marks=[pytest.mark.slow] * (p.stem in ("hierarchical", "modes", "recipes", "scaling", "stan")), id=p.stem
        )
        for p in PAGES
    ],
)
def test_documented_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {"__name__": "page"})
    printed = capsys.readouterr().out
    assert printed
    assert "NOT RELIABLE" not in printed


def test_every_flag_is_documented():
    page = (ROOT / "docs" / "trust.md").read_text()
    assert [flag.name for flag in Flag if f"`{flag.name.lower()}`" not in page] == []
