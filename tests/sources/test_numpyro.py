"""NumPyro fits, the awkward ones included."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import MCMC, NUTS, Predictive, reparam
from numpyro.infer.autoguide import AutoDiagonalNormal
from scipy import stats

import jaxbridge as jb
from benchmarks.targets import normals
from tests.helpers import KEY, assert_recovers, nuts, quietly

Z = normals(0, 1)[..., 0]
TRUTH = stats.norm.logpdf(1.0, 0, np.sqrt(2))
DRAWS = {"x": 0.5 + Z / np.sqrt(2)}


def conjugate(y):
    x = numpyro.sample("x", dist.Normal())
    numpyro.deterministic("twice", 2 * x)
    numpyro.sample("y", dist.Normal(x), obs=y)


def estimate(model, draws, *args, **options):
    return jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, draws, model_args=args, **options))


def test_a_fit_needs_nothing_else_and_later_edits_are_caught():
    y = np.ones(1)
    mcmc = nuts(conjugate, y=y)
    assert_recovers(jb.bridge_sample(KEY, mcmc), TRUTH, 0.001)
    y[0] = 3
    with pytest.raises(jb.InputError, match="changed after the run"):
        jb.bridge_sample(KEY, mcmc)


def test_fits_to_different_rows_do_not_compare(tmp_path):
    def as_one_vector(y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.MultivariateNormal(x * jnp.ones(3), jnp.eye(3)), obs=y)

    def masked(y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x).mask(np.arange(4) < 3), obs=y)

    def as_factor(y):
        numpyro.factor("y", dist.Normal(numpyro.sample("x", dist.Normal())).log_prob(y).sum())

    three = estimate(conjugate, {"x": Z / 2}, np.zeros(3))
    for model, rows in ((as_one_vector, 3), (masked, 4), (as_factor, 3)):
        assert jb.bayes_factor(three, estimate(model, {"x": Z / 2}, np.zeros(rows))).reliable
    estimate(conjugate, DRAWS, np.ones(1)).save(tmp_path / "one.json")
    with pytest.warns(jb.ReliabilityWarning, match="evidence1 has 3.*evidence0 has 1"):
        assert not jb.bayes_factor(three, jb.load(tmp_path / "one.json")).reliable


def test_forgotten_data_get_a_note():
    evidence = estimate(conjugate, {"x": Z, "y": Z + normals(1, 1)[..., 0]}, None)
    assert_recovers(evidence, 0.0, 0.001)
    assert any("observes nothing" in note for note in evidence.notes)


def test_a_model_passed_as_a_density_is_sent_to_from_numpyro():
    with pytest.raises(jb.InputError, match="from_numpyro"):
        jb.Posterior(conjugate, DRAWS, args=(1.0,))


@pytest.mark.parametrize("collect", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_fit_without_draws(collect):
    mcmc = MCMC(NUTS(conjugate), num_warmup=50, num_samples=50, progress_bar=False)
    with pytest.raises(jb.InputError, match=r"mcmc\.run"):
        jb.bridge_sample(KEY, mcmc)
    mcmc.warmup(KEY, 1.0, collect_warmup=collect)
    with pytest.raises(jb.InputError, match=r"only warmed up.*run\(\)"):
        jb.bridge_sample(KEY, mcmc)


def test_deterministic_and_observed_names_do_not_override_the_model():
    model = handlers.reparam(conjugate, {"x": reparam.LocScaleReparam(0)})
    evidence = estimate(model, {"x_decentered": DRAWS["x"], "x": Z, "y": Z, "twice": Z}, 1.0)
    assert_recovers(evidence, TRUTH, 0.001)
    assert "Left out" in str(evidence)


def test_a_missing_latent_and_wrong_shapes_are_refused():
    with pytest.raises(jb.InputError, match="lack the latent site y"):
        estimate(conjugate, DRAWS, None)
    with pytest.raises(jb.InputError, match="num_chains="):
        estimate(conjugate, {"x": Z.ravel()}, 1.0)
    with pytest.raises(jb.InputError, match="swapped"):
        estimate(conjugate, {"x": Z.T}, 1.0)


def test_wrongly_stored_draws_under_a_dependent_bound_are_refused():
    def model(cured):
        top = numpyro.sample("top", dist.Gamma(5.0))
        numpyro.sample("x", dist.TruncatedNormal(4.0, high=top))
        if cured:
            numpyro.deterministic("copy", top)

    with pytest.raises(jb.InputError, match="numpyro.deterministic"):
        jb.bridge_sample(KEY, nuts(model, False))
    assert_recovers(jb.bridge_sample(KEY, nuts(model, True, kernel={"target_accept_prob": 0.95})), 0, 0.02)


def test_an_improper_prior_is_flagged_unless_it_is_meant():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.ImproperUniform(constraints.real, (), ()))), obs=0.0)

    with pytest.warns(jb.ReliabilityWarning, match="prior of x is improper"):
        estimate(model, {"x": Z})
    meant = estimate(model, {"x": Z}, allow_improper=True)
    assert_recovers(meant, 0, 0.001)
    assert meant.improper == ("x",)
    assert jb.bayes_factor(meant, meant).reliable
    with pytest.warns(jb.ReliabilityWarning, match="improper"):
        jb.bayes_factor(meant, estimate(conjugate, DRAWS, 1.0))


def test_circular_reparam_counts_one_period():
    def model():
        numpyro.sample("angle", dist.VonMises(3.0, 2.0))

    random = np.random.default_rng(0)
    unwrapped = random.vonmises(3.0, 2.0, Z.shape) + 2 * np.pi * random.integers(-3, 3, Z.shape)
    wrapped = handlers.reparam(model, {"angle": reparam.CircularReparam()})
    assert_recovers(estimate(wrapped, {"angle_unwrapped": unwrapped}), 0, 0.005)


def scaled_latent():
    with handlers.scale(scale=0.5):
        numpyro.sample("x", dist.Exponential())


def scaled_discrete():
    numpyro.sample("x", dist.Exponential())
    with handlers.scale(scale=2):
        numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})


def shifted_discrete():
    numpyro.sample("x", dist.Exponential())
    numpyro.sample("z", dist.DiscreteUniform(1, 3), infer={"enumerate": "parallel"})


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", 10, subsample_size=3):
        numpyro.sample("y", dist.Normal(x), obs=jnp.zeros(3))


def mixture():
    x = numpyro.sample("x", dist.Normal())
    k = numpyro.sample("k", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
    numpyro.sample("y", dist.Normal(x + 2 * k), obs=1.0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scaled_latent, "handlers.scale covers the latent x"),
        (scaled_discrete, "handlers.scale covers the latent z"),
        (shifted_discrete, "DiscreteUniform of z from 0"),
        (subsampled, "rows is subsampled"),
        (mixture, "discrete parameter k"),
    ],
)
def test_models_without_a_marginal_likelihood_are_refused(model, message):
    with pytest.raises(jb.InputError, match=message):
        estimate(model, {"x": np.abs(Z), "k": Z > 0})


def test_an_enumerated_site_is_summed_out():
    sign = np.where(np.random.default_rng(1).uniform(size=Z.shape) < 0.3, -1, 1)
    assert_recovers(estimate(mixture, {"x": sign / 2 + Z / np.sqrt(2)}), TRUTH, 0.002)


def test_params_factors_and_weighted_observations():
    def model():
        x = numpyro.sample("x", dist.Normal(numpyro.param("centre", 0.0)))
        numpyro.factor("constant", 2.0)
        with handlers.scale(scale=0.5), handlers.mask(mask=jnp.array([True, True, False])):
            numpyro.sample("y", dist.Normal(x), obs=jnp.ones(3))

    evidence = estimate(model, DRAWS)
    assert_recovers(evidence, TRUTH + 2, 0.001)
    assert "conditional on the param sites centre" in str(evidence)


def test_neutra_masks_its_latent_legitimately():
    guide = AutoDiagonalNormal(conjugate)
    handlers.seed(guide, 0)(1.0)
    model = reparam.NeuTraReparam(guide, {"auto_loc": jnp.array([0.5]), "auto_scale": jnp.array([0.5])}).reparam(
        conjugate
    )
    assert_recovers(estimate(model, {"auto_shared_latent": np.sqrt(2) * Z[..., None]}, 1.0), TRUTH, 0.001)


def test_constrained_latents_inside_scan():
    def model():
        scan(lambda last, _: (numpyro.sample("x", dist.LogNormal(jnp.log(last) / 2)), None), 1.0, None, length=3)

    z = normals(0, 3)
    assert_recovers(estimate(model, {"x": np.exp(z @ np.array([[1, 0.5, 0.25], [0, 1, 0.5], [0, 0, 1]]))}), 0, 0.001)


def test_a_model_that_needs_concrete_data():
    def model(index, y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x, len(np.unique(index))), obs=y)

    assert_recovers(estimate(model, DRAWS, np.array([4, 4]), 1.0), TRUTH, 0.001)


def _uniforms(**options):
    parts = [dist.Uniform(0.0, 1.0), dist.Uniform(0.5, 2.0)]
    return dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), parts, **options)


def _cutpoints(anchor):
    return dist.TransformedDistribution(dist.Dirichlet(jnp.full(3, 4.0)), transforms.SimplexToOrderedTransform(anchor))


@pytest.mark.parametrize(
    ("prior", "normalised"),
    [
        (_uniforms, False),
        (lambda: _uniforms(support=constraints.interval(0, 2)), True),
        (lambda: _cutpoints(1.5), False),
        (lambda: _cutpoints(0.0), True),
    ],
)
def test_priors_that_numpyro_leaves_unnormalised_are_named(prior, normalised):
    def model():
        numpyro.sample("x", prior())

    draws = np.asarray(jax.jit(Predictive(model, num_samples=8000, parallel=True))(KEY)["x"])
    inside = draws[np.asarray(prior().support(draws)).reshape(8000, -1).all(1)][:4000]
    evidence = quietly(estimate, model, {"x": inside}, num_chains=4)
    if normalised:
        assert_recovers(evidence, 0, 0.01)
    else:
        assert "unnormalised_prior" in evidence.flags
        assert "prior of x" in str(evidence)


@pytest.mark.parametrize(("correlation", "normalised"), [(0.0, True), (150.0, False)])
def test_a_bivariate_von_mises_at_extremes(correlation, normalised):
    def model():
        numpyro.sample("x", dist.SineBivariateVonMises(0.0, 0.0, 100.0, 100.0, correlation=correlation))

    notes = jb.Posterior.from_numpyro(model, {"x": normals(0, 2) / 10})._facts.normalisation
    assert any("prior of x integrates to exp(0.13" in note for note in notes) != normalised


def test_float32_draws_pass_in_float64():
    def model():
        numpyro.sample("x", dist.LKJCholesky(3, 2.0))

    draws = np.asarray(jax.jit(Predictive(model, num_samples=4000, parallel=True))(KEY)["x"], np.float32)
    with jax.enable_x64(True):
        assert_recovers(estimate(model, {"x": draws}, num_chains=4), 0, 0.005)


@pytest.mark.parametrize(("count", "flag", "reliable"), [(3, "divergences", True), (200, "many_divergences", False)])
def test_divergences_reach_the_result(count, flag, reliable):
    import pandas as pd

    frame = pd.DataFrame({"chain": np.repeat(range(4), 1000), "x": DRAWS["x"].ravel(), "divergent__": 0})
    frame.loc[: count - 1, "divergent__"] = 1
    evidence = quietly(estimate, conjugate, frame, 1.0)
    assert (evidence.flags, evidence.reliable) == ((flag,), reliable)
