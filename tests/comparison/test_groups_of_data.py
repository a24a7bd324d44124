"""Data under masks, data in parts, and data that earlier releases recorded."""

import dataclasses

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, assert_recovers, quietly

Y = np.random.default_rng(0).normal(0.5, 1, 20)


def model(y, seen=True):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", len(y)), numpyro.handlers.mask(mask=seen):
        numpyro.sample("y", dist.Normal(mean), obs=y)


def evidence_of(y, seen=True):
    used = y[np.broadcast_to(seen, y.shape)]
    draws = np.random.default_rng(1).normal(used.sum() / (len(used) + 1), (len(used) + 1) ** -0.5, (2, 500))
    return jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, {"mean": draws}, model_args=(y, seen), modes="off"))


def truth(y):
    return stats.multivariate_normal(cov=np.eye(len(y)) + 1).logpdf(y)


def test_standardised_outcomes_are_other_data():
    first, second = stats.zscore(np.random.default_rng(0).normal(size=(2, 1000)), axis=1)
    with pytest.warns(jb.ReliabilityWarning, match="different values"):
        assert not jb.bayes_factor(evidence_of(first), evidence_of(second)).reliable


def test_masked_values_are_not_observed():
    early = np.arange(20) < 15
    some = evidence_of(np.where(early, Y, 99.0), early)
    assert jb.bayes_factor(some, evidence_of(Y[:15])).reliable
    for other, cause in [(np.ones(20, bool), "different numbers of values"), (early[::-1], "different values")]:
        with pytest.warns(jb.ReliabilityWarning, match=cause):
            assert not jb.bayes_factor(some, evidence_of(Y, other)).reliable


def test_groups_add_up_to_everyone(tmp_path):
    groups, pooled = [evidence_of(Y[:15]), evidence_of(Y[15:])], evidence_of(Y)
    jb.stack(groups).sum().save(tmp_path / "apart.json")
    for apart in (jb.load(tmp_path / "apart.json"), jax.jit(jb.Evidence.sum)(jb.stack(groups))):
        assert_recovers(apart, truth(Y[:15]) + truth(Y[15:]), 0.002)
        assert jb.bayes_factor(apart, pooled).reliable
    with pytest.warns(jb.ReliabilityWarning, match=r"\.sum\(\)"):
        assert not jb.bayes_factor(groups, pooled).reliable.any()
    assert not quietly(jb.bayes_factor, jb.stack([groups[0], groups[0]]).sum(), pooled).reliable


def test_a_sum_keeps_faults_and_shared_errors():
    sound = jb.Evidence(-10.0, 0.05)
    sound = dataclasses.replace(sound, diagnostics=dataclasses.replace(sound.diagnostics, model_error=0.04))
    faulty = dataclasses.replace(sound, status=1, iterations=7)
    total = jb.stack([jb.stack([sound, sound]), jb.stack([sound, faulty])]).sum()
    assert total.log_ml.tolist() == [-20, -20] and total.mcse == pytest.approx(np.sqrt(2 * 0.03**2 + 0.08**2))
    assert total.reliable.tolist() == [True, False] and "in 7 steps" in total.reasons[0]
    with pytest.raises(jb.InputError, match="needs a batch"):
        sound.sum()


def test_the_constant_of_an_improper_prior_does_not_cancel_against_a_sum():
    flat = jb.Evidence(-10.0, 0.05)
    flat = dataclasses.replace(flat, _record=dataclasses.replace(flat._record, improper=("mean",)))
    with pytest.warns(jb.ReliabilityWarning, match="mean in each of 2 parts"):
        assert not jb.bayes_factor(jb.stack([flat, flat]).sum(), flat).reliable


def test_the_short_digest_of_an_earlier_release_still_compares(tmp_path):
    new = evidence_of(Y)
    short = np.float32([Y.mean(), Y.std(), np.cbrt(Y).mean() ** 3])
    dataclasses.replace(new, diagnostics=dataclasses.replace(new.diagnostics, observed=short)).save(tmp_path / "old")
    old = jb.load(tmp_path / "old")
    assert jb.bayes_factor([old, new], new).reliable.all() and jb.bayes_factor(old, [old, new]).reliable.all()
    assert not quietly(jb.bayes_factor, [old, new], evidence_of(Y + 1)).reliable.any()
    assert jb.bayes_factor(jb.stack([old, new]).sum(), evidence_of(np.tile(Y, 2))).reliable


def test_values_that_a_scan_observes_are_recorded():
    def stepwise(y, seen):
        def step(mean, row):
            numpyro.sample("y", dist.Normal(mean).mask(row[1]), obs=row[0])
            return mean, None

        scan(step, numpyro.sample("mean", dist.Normal()), (y, seen))

    draws = {"mean": np.random.default_rng(1).normal(Y[:15].sum() / 16, 0.25, (2, 500))}
    posterior = jb.Posterior.from_numpyro(stepwise, draws, model_args=(Y, np.arange(20) < 15), modes="off")
    found = quietly(jb.bayes_factor, jb.bridge_sample(KEY, posterior), [evidence_of(Y[:15]), evidence_of(Y)])
    assert found.reliable.tolist() == [True, False]
