import io

import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._checks.flags import Flag
from jaxbridge._results.evidence import Diagnostics

figure = pytest.importorskip("matplotlib.figure")


@pytest.fixture
def ax():
    axes = figure.Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), dpi=30)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_overlap_counts_what_it_cannot_show(ax):
    ratios = np.concatenate([np.linspace(-1, 1, 74), np.full(25, -np.inf), [-1e30]])
    assert jb.plots.overlap(jb.Evidence(0.0, 0.1, diagnostics=Diagnostics(proposal_ratios=ratios)), ax=ax) is ax
    assert legend(ax) == ["proposal draws (25% at zero density, 1% off the scale)"]


def test_convergence_skips_empty_rows_and_shows_doubt(ax):
    details = Diagnostics(effort=np.array([[np.nan] * 3, [100, 0.5, 0.3], [400, 0, 0.1]]))
    jb.plots.convergence(jb.Evidence(-1e5, 0.1, int(Flag.FEW_DRAWS), diagnostics=details), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[100, -1e5 + 0.5], [400, -1e5]]
    assert ax.get_title("right") == "NOT RELIABLE"


def test_comparison_keeps_names_as_text(ax):
    models = {r"$\nonsense{$": jb.Evidence(np.log(3), 0.1), "_null": jb.Evidence(0.0, 0.1)}
    jb.plots.comparison(jb.compare(models), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(models)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.75, 0.25])


def test_savage_dickey_marks_both_heights(ax):
    draws = np.random.default_rng(0).beta(4, 1, (4, 1000))
    result = jb.savage_dickey(draws, 1.0, lambda _: 0.0, support=(0, 1))
    heights = jb.plots.savage_dickey(result, ax=ax).collections[0].get_offsets()[:, 1]
    assert heights.tolist() == pytest.approx([4, 1], rel=0.2)


def test_sensitivity_sorts_and_marks_unreliable_points(ax):
    batch = jb.Evidence(np.array([3.0, 1, 2]), 0.1, np.array([0, 0, int(Flag.WEAK_REWEIGHTING)]))
    jb.plots.sensitivity([30, 10, 20], batch, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1, np.nan, 3])
    assert ax.lines[1].get_xydata().tolist() == [[20, 2]] and "not reliable" in legend(ax)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jb.plots.overlap(jb.Evidence(0.0, 0.1)), "no finite"),
        (lambda: jb.plots.convergence(jb.Evidence(0.0, 0.1)), "no estimates"),
        (lambda: jb.plots.overlap(jb.Evidence(np.zeros(2), 0.1)), "Pick one"),
        (lambda: jb.plots.comparison(jb.Evidence(0.0, 0.1)), "Comparison"),
        (lambda: jb.plots.sensitivity([1, 2, 3], jb.Evidence(np.zeros(2), 0.1)), "each member"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(jb.InputError, match=cause):
        call()
