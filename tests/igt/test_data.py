"""`IGTData` checks its values, can be indexed and joined, and is recorded by the fits to it."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge import igt
from tests.helpers import KEY, quietly

EV, POINT = igt.MODELS["ev"], {"w": 0.5, "a": 0.3, "c": 0.5}


@pytest.fixture(scope="module")
def data():
    return igt.simulate(KEY, 6, 30)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("choice", lambda x: x + 1, "subtract 1"),
        ("choice", lambda x: x / 2, "a deck from 0 to 3"),
        ("choice", lambda x: x.astype(str), "must hold numbers"),
        ("choice", lambda x: [[0, 1], [2]], "differ in length"),
        ("loss", abs, "change their sign"),
        ("gain", lambda x: -x, "belongs in loss"),
        ("gain", lambda x: x * np.nan, r"gain\[0, 0\] is nan"),
        ("gain", np.transpose, "one shape"),
        ("n_trials", lambda x: x + 1, "from 1 to 30"),
        ("subjects", lambda x: x[1:], "5 names"),
    ],
)
def test_wrong_values_are_refused(data, name, change, cause):
    with pytest.raises(jb.InputError, match=cause):
        dataclasses.replace(data, **{name: change(getattr(data, name))})


def test_indexing_and_joining_keep_each_participant(data):
    each = np.asarray(EV.log_likelihood(POINT, data))
    short = igt.IGTData(data.choice[:2, :10].tolist(), data.gain[:2, :10], data.loss[:2, :10], [10, 4], ["a", "b"])
    joined = data[np.arange(6) > 3] + short + data[0] + data[[2, 1]]
    assert joined.subjects == ("5", "6", "a", "b", "1", "3", "2") and len(joined) == len(list(joined)) == 7
    expected = [*each[4:], *EV.log_likelihood(POINT, short), *each[[0, 2, 1]]]
    assert jax.jit(EV.log_likelihood)(POINT, joined) == pytest.approx(np.array(expected), rel=1e-5)


def test_padding_may_hold_anything(data):
    gain = np.where(np.arange(30) < 20, data.gain, np.nan)
    padded = igt.IGTData(data.choice.astype(np.uint8), gain, data.loss, np.full(6, 20))
    cut = igt.IGTData(data.choice[:, :20], data.gain[:, :20], data.loss[:, :20], np.full(6, 20))
    assert EV.log_likelihood(POINT, padded) == pytest.approx(np.array(EV.log_likelihood(POINT, cut)), rel=1e-5)


@pytest.mark.slow
def test_fits_record_their_participants(data):
    first, second, pooled = (igt.fit(KEY, "ev", part).evidence(KEY) for part in (data[:3], data[3:], data))
    assert jb.bayes_factor(jb.stack([first, second]).sum(), pooled).reliable
    assert "different values" in quietly(jb.bayes_factor, first, second).reasons[0]
    assert not quietly(jb.bayes_factor, [first, second], pooled).reliable.any()
