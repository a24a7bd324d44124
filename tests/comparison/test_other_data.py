"""Models that observe other values cannot be compared."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, quietly

Y = np.random.default_rng(0).lognormal(1, 0.3, 12)


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)


def evidence_of(y):
    draws = y.sum() / 13 + np.random.default_rng(1).normal(size=(2, 500)) / np.sqrt(13)
    return jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, {"mean": draws}, model_args=(y,), modes="off"))


def test_a_transformed_response_needs_its_jacobian(tmp_path):
    evidence_of(np.log(Y)).save(tmp_path / "logged.json")
    logged, plain = jb.load(tmp_path / "logged.json"), evidence_of(Y)
    with pytest.warns(jb.ReliabilityWarning, match="needs its Jacobian"):
        assert not jb.bayes_factor(logged, plain).reliable
    vouched, marginal = jb.bayes_factor(logged, plain, same_data=True), stats.multivariate_normal(cov=np.eye(12) + 1)
    assert vouched.reliable
    assert vouched.log_bf == pytest.approx(marginal.logpdf(np.log(Y)) - marginal.logpdf(Y), abs=1e-3)


def test_order_shape_and_precision_make_no_difference():
    same = Y[::-1].reshape(3, 4).astype(np.float32)
    assert jb.compare({"one": evidence_of(Y), "other": evidence_of(same)}).reliable


def test_each_member_of_a_batch_is_judged():
    batch = jax.vmap(evidence_of)(np.stack([Y, Y + 1, Y, Y + 1.001]))
    first, second = batch[:2], batch[2:]
    assert quietly(jb.bayes_factor, first, second).reliable.tolist() == [True, False]


def test_a_residual_is_not_taken_for_data():
    def residuals(y):
        numpyro.sample("y", dist.Normal(), obs=y - numpyro.sample("mean", dist.Normal()) - 1)

    draws = Y.sum() / 13 + np.random.default_rng(1).normal(size=(2, 500)) / np.sqrt(13)
    posterior = jb.Posterior.from_numpyro(residuals, {"mean": draws}, model_args=(Y + 1,))
    assert jb.bayes_factor(jb.bridge_sample(KEY, posterior), evidence_of(Y)).reliable


def test_draws_by_chain_are_mixed_as_draws():
    comparison = jb.compare({"a": jb.Evidence(np.log(3), 0.0), "b": jb.Evidence(0.0, 0.0)})
    mixed = comparison.mix(KEY, {"a": np.ones((4, 1000)), "b": np.zeros((2, 500))})
    assert mixed.shape == (4000,) and mixed.mean() == pytest.approx(0.75, abs=0.025)
    assert comparison.mix(KEY, dict.fromkeys("ab", np.ones((4, 1000))), by_chain=False).shape == (4000, 1000)
