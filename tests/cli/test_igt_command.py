"""`jaxbridge igt`, and the commands' cache of compiled programs."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._cli.main import main

OWN_MODELS = """
from jaxbridge import igt

start, update = lambda p: {"last": 0.0}, lambda p, state, trial: {"last": trial.chosen}
stay = igt.Model("stay", {"b": (0, 3)}, start, update, lambda p, state, t: p["b"] * state["last"])
switch = igt.Model("switch", {"b": (0, 3)}, start, update, lambda p, state, t: -p["b"] * state["last"])
broken = igt.Model("broken", {"b": (0, 3)}, start, update, lambda p, state, t: state["absent"])
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    """One participant who always stays, and one who always switches."""
    monkeypatch.chdir(tmp_path)
    rows = [
        f"{name},{t + 1},{1 + step * t % 4},100,0"
        for name, step in (("=stayer", 0), ("switcher", 1))
        for t in range(30)
    ]
    (tmp_path / "trials.csv").write_text("\n".join(["subjID,trial,choice,gain,loss", *rows]))
    (tmp_path / "own.py").write_text(OWN_MODELS)
    return tmp_path


def test_participants_are_compared_and_a_failed_model_loses_no_other(files, capsys):
    outputs = ["--json", "--csv", "table.csv", "--plot", "plot.png", "--save", "results", "--strict"]
    assert main(["igt", "trials.csv", "--models", "own.py", "--level", "individual", *outputs]) == 1
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert found["best"] == ["stay", "switch"]
    assert "broken failed" in printed.err and not found["models"]["broken"]["reliable"]
    b = np.linspace(0, 3, 3001)
    truth = np.log(np.trapezoid((np.exp(b) / (np.exp(b) + 3)) ** 29, b) / 3 / 4)
    assert list(stay := found["models"]["stay"]) == ["log_ml", "mcse", "reliable", "n_subjects"]
    assert abs(stay["log_ml"][0] - truth) < 3.5 * stay["mcse"][0] < 0.02
    assert jb.load("results/stay.json").log_ml.tolist() == stay["log_ml"]
    assert [row[:2] for row in csv.reader((files / "table.csv").open())][1:] == [
        ["'=stayer", "stay"],
        ["switcher", "switch"],
    ]
    assert (files / "plot.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--models", "pvl"], "pvl-delta"), (["--models", "ev,ev"], "two models"), (["--plot", "a.doc"], ".png")],
)
def test_bad_input_exits_2(arguments, message, capsys):
    assert main(["igt", *arguments]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_ev_has_its_reference_value_under_the_papers_prior(shared_data, capsys):
    assert main(["igt", str(shared_data / "igt" / "busemeyer_stout_2002"), "--models", "ev", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["models"]["ev"]
    assert found["reliable"] and abs(found["log_ml"] + 3800.463) < 3 * found["mcse"] <= 0.3


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder follows XDG_CACHE_HOME only on Linux")
def test_the_cache_is_filled_survives_damage_and_can_be_turned_off(files):
    def run(cache, *flags):
        environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"XDG_CACHE_HOME": str(files / cache)}
        command = [sys.executable, "-m", "jaxbridge", "ev", "trials.csv", "--level", "individual", "--json", *flags]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert "cache" not in done.stderr
        return json.loads(done.stdout)["log_ml"]

    first = run("cache")
    assert (entries := list((files / "cache").rglob("*-cache")))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert run("cache") == first
    assert run("trials.csv") == first  # a folder that cannot be made
    assert run("unused", "--no-cache") == first
    assert not (files / "unused").exists()
