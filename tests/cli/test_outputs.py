"""No output replaces a file that the command read, and Ctrl-C ends it at any time."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge import igt
from jaxbridge._cli.main import main
from tests.igt.test_igt_files import TEXT, named, write_wide

OWN_MODEL = """
import numpy as np
from jaxbridge import igt

top = float(np.loadtxt("bound.txt"))
stay = igt.Model("stay", {"b": (0, top)}, lambda p: 0.0, lambda p, last, trial: trial.chosen, lambda p, last, t: last)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    (tmp_path / "study/trials.csv").write_text(TEXT, encoding="utf-8")
    (tmp_path / "study/ages.csv").write_text("name,age\nAnn,30\n")
    (tmp_path / "soft.png").symlink_to("study/trials.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "study/trials.csv")
    write_wide(tmp_path, lambda values: named(values).to_csv())
    (tmp_path / "own.py").write_text(OWN_MODEL)
    (tmp_path / "bound.txt").write_text("3\n")
    (tmp_path / "study/ev.json").write_text('{"y": 1}')
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("ev study/trials.csv --csv study/trials.csv", "is read by"),
        ("ev study --csv study/../study/trials.csv", "is read by"),
        ("ev study --csv study/ages.csv", "is read by"),
        ("ev study --csv hard.csv", "is read by"),
        ("ev choice.csv --csv lo.csv", "is read by"),
        ("ev choice.csv --save wi.csv", "is read by"),
        ("igt study --plot soft.png", "is read by"),
        ("igt study --models own.py --csv own.py", "is read by"),
        ("igt study --models own.py --csv bound.txt", "is read by"),
        ("ev study --save lo.csv", "not a saved result"),
        ("igt study --save study", "not a saved result"),
        ("igt study --save lo.csv", "takes a folder"),
        ("ev study --save new --csv new", "named twice"),
        ("ev study --csv absent/new.csv", "folder that exists"),
    ],
)
def test_an_output_that_would_destroy_a_file_is_refused_before_any_work(folder, monkeypatch, capsys, command, cause):
    monkeypatch.setattr(igt, "individual_evidence", lambda *_, **__: pytest.fail("work began"))
    before = contents(folder)
    assert main([*command.split(), "--level", "individual"]) == 2
    assert cause in capsys.readouterr().err
    assert contents(folder) == before


def test_a_second_run_replaces_the_outputs_of_the_first(folder, monkeypatch):
    for log_ml in (-7.5, -8.5):
        result = jb.Evidence(np.full(3, log_ml), np.full(3, 0.01))
        monkeypatch.setattr(igt, "individual_evidence", lambda *_, result=result, **__: (result, result))
        assert main(["ev", "study", "--level", "individual", "--csv", "table.csv", "--save", "result.json"]) == 0
        assert jb.load("result.json").log_ml[0] == log_ml and str(log_ml) in (folder / "table.csv").read_text("utf-8")


@pytest.mark.parametrize(
    "rest",
    [
        "out-*.csv --save out-1.csv",
        "--save out-1.csv out-2.csv",  # what a shell makes of `--save out-*.csv`
        "out-*.csv --save empty.stan",
    ],
)
def test_stan_keeps_its_draws_and_its_includes(folder, monkeypatch, capsys, rest):
    pytest.importorskip("stanli")
    (folder / "m.stan").write_text("#include empty.stan\nparameters { real mu; } model { mu ~ normal(0, 1); }")
    (folder / "empty.stan").touch()
    for chain in (1, 2):
        np.savetxt(f"out-{chain}.csv", np.random.default_rng(chain).normal(size=500), header="mu", comments="")
    monkeypatch.setattr(jb, "bridge_sample", lambda *_, **__: jb.Evidence(0.0, 0.01))
    before = contents(folder)
    assert main(["stan", "m.stan", "study/ev.json", *rest.split(), "--modes", "off"]) == 2
    assert "Choose another" in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
@pytest.mark.parametrize("start", ["module", "script"])
def test_ctrl_c_while_jax_is_imported(tmp_path, start):
    (script := tmp_path / "jaxbridge").write_text("from jaxbridge._cli.main import main\nraise SystemExit(main())")
    command = [sys.executable, *(["-m", "jaxbridge"] if start == "module" else [script]), "ev", "--no-cache"]
    environment = os.environ | {"PYTHONPATH": os.path.dirname(jb.__path__[0])}
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child would inherit "ignore"
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as job:
        signal.signal(signal.SIGINT, inherited)
        try:
            while job.poll() is None and "jaxlib" not in Path(f"/proc/{job.pid}/maps").read_text():
                time.sleep(0.01)
            job.send_signal(signal.SIGINT)
            assert (job.communicate(timeout=60)[1], job.returncode) == ("jaxbridge: interrupted\n", 130)
        finally:
            job.kill()


def test_other_programs_keep_their_own_handling_of_ctrl_c():
    assert signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_IGN)
