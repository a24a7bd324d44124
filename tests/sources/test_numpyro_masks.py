"""Masked latents count as absent, and imputed values as scored."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import special, stats

import jaxbridge as jb
from benchmarks.targets import normals
from tests.helpers import KEY, assert_recovers, nuts, quietly

Z = normals(0, 1)[..., 0]
Y = np.array([0.3, 1.2, -0.4, 2.8, 0.0, 0.0, 0.0])
REAL = np.arange(7) < 4
WEIGHTS, MEANS = np.array([0.2, 0.3, 0.5]), np.array([-1.0, 0.0, 2.0])
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
slow = pytest.mark.slow


def log_likelihood(model, at, *args):
    """Of a model whose one continuous latent is a standard normal x."""
    target = jb.Posterior.from_numpyro(model, {"x": Z}, model_args=args, groups=None)._target
    return float(target.log_q(jnp.array([at]))) - stats.norm.logpdf(at)


def mixture(y, mask):
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", len(y)), handlers.mask(mask=mask):
        z = numpyro.sample("z", dist.Categorical(WEIGHTS), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(x + jnp.asarray(MEANS)[z]), obs=y)


def mixture_by_factor(y, mask):
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample("z", dist.Categorical(WEIGHTS).mask(mask), infer={"enumerate": "parallel"})
        numpyro.factor("y", jnp.where(mask, dist.Normal(x + jnp.asarray(MEANS)[z]).log_prob(y), 0))


def mixture_in_a_loop(y, mask):
    x = numpyro.sample("x", dist.Normal())
    for row in range(5):
        with handlers.mask(mask=row < 4):
            z = numpyro.sample(f"z{row}", dist.Categorical(WEIGHTS), infer={"enumerate": "parallel"})
            numpyro.sample(f"y{row}", dist.Normal(x + jnp.asarray(MEANS)[z]), obs=y[row])


def mixture_likelihood(x):
    return np.log(stats.norm.pdf(Y[REAL, None], x + MEANS) @ WEIGHTS).sum()


@pytest.mark.parametrize("model", [mixture, mixture_by_factor, pytest.param(mixture_in_a_loop, marks=slow)])
def test_a_padded_mixture_has_the_unpadded_density(model):
    assert log_likelihood(model, 0.4, Y, REAL) == pytest.approx(mixture_likelihood(0.4), abs=1e-4)


@slow
def test_a_fit_of_a_padded_mixture():
    grid = np.linspace(-6, 6, 601)
    truth = special.logsumexp([mixture_likelihood(x) + stats.norm.logpdf(x) for x in grid]) + np.log(0.02)
    assert_recovers(jb.bridge_sample(KEY, nuts(mixture, Y, REAL)), truth, 0.01)


def test_padded_sequences_of_a_hidden_markov_model():
    def model(sequences, lengths):
        x = numpyro.sample("x", dist.Normal())

        def step(carry, y):
            state, t = carry
            with numpyro.plate("sequences", len(lengths)), handlers.mask(mask=t < lengths):
                state = numpyro.sample(
                    "state", dist.Categorical(jnp.asarray(MOVES)[state]), infer={"enumerate": "parallel"}
                )
                numpyro.sample("y", dist.Normal(x + 2 * state), obs=y)
            return (state, t + 1), None

        scan(step, (jnp.zeros(len(lengths), int), 0), sequences)

    def forward(y):
        alpha = np.array([1.0, 0.0])
        for value in y:
            alpha = alpha @ MOVES * stats.norm.pdf(value, 0.4 + 2 * np.arange(2))
        return np.log(alpha.sum())

    lengths = np.array([4, 7, 0])
    truth = sum(forward(Y[:length]) for length in lengths)
    assert log_likelihood(model, 0.4, np.tile(Y[:, None], 3), lengths) == pytest.approx(truth, abs=1e-4)


def by_obs_mask(p, y, seen):
    numpyro.sample("y", dist.Bernoulli(p), obs=y, obs_mask=seen, infer={"enumerate": "parallel"})


def by_observed_site(p, y, seen):
    guess = numpyro.sample("guess", dist.Bernoulli(p).mask(False), infer={"enumerate": "parallel"})
    numpyro.sample("y", dist.Bernoulli(p), obs=jnp.where(seen, y, guess))


def by_factor(p, y, seen):
    guess = numpyro.sample("guess", dist.Bernoulli(p).mask(False), infer={"enumerate": "parallel"})
    numpyro.factor("y", jnp.where(seen & (guess != y), -jnp.inf, dist.Bernoulli(p).log_prob(guess)))


@pytest.mark.parametrize("observe", [by_obs_mask, by_observed_site, by_factor])
def test_missing_binary_data_are_summed_out(observe):
    def model(y, seen):
        p = dist.Normal().cdf(numpyro.sample("x", dist.Normal()))
        with numpyro.plate("rows", 6):
            observe(p, y, seen)

    # At 0 both values are equally likely, which must not look like no score at all.
    for x in (0.0, 0.4):
        truth = 3 * stats.norm.logcdf(x) + stats.norm.logsf(x)
        found = log_likelihood(model, x, np.array([1, 1, 0, 1, 0, 0]), np.arange(6) < 4)
        assert found == pytest.approx(truth, abs=1e-4)


@slow
def test_a_mask_that_depends_on_a_discrete_latent():
    def model():
        numpyro.sample("x", dist.Normal())
        present = numpyro.sample("present", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("kind", dist.Categorical(WEIGHTS).mask(present == 1), infer={"enumerate": "parallel"})

    assert log_likelihood(model, 0.4) == pytest.approx(0, abs=1e-5)


MU = Y[REAL].sum() / 5 + Z / np.sqrt(5)
COMPLETE = stats.multivariate_normal(np.zeros(4), np.eye(4) + 1).logpdf(Y[REAL])
MISSING = MU[..., None] + normals(1, 7)
DRIFTED = np.where(REAL, 1e30 * normals(2, 7), MISSING)


def with_obs_mask(seen=REAL):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("rows", 7):
        numpyro.sample("y", dist.Normal(mu), obs=Y, obs_mask=seen)


def with_masked_site():
    mu = numpyro.sample("mu", dist.Normal())
    missing = numpyro.sample("missing", dist.Normal(mu).expand([3]).mask(False))
    numpyro.sample("y", dist.Normal(mu), obs=jnp.concatenate([Y[REAL], missing]))


def with_flat_site():
    mu = numpyro.sample("mu", dist.Normal())
    missing = numpyro.sample("missing", dist.ImproperUniform(constraints.real, (3,), ()))
    numpyro.sample("y", dist.Normal(mu), obs=jnp.asarray(Y).at[4:].set(missing))


def with_a_value_for_every_row():
    mu = numpyro.sample("mu", dist.Normal())
    missing = numpyro.sample("missing", dist.Normal(mu).expand([7]).mask(False))
    numpyro.sample("y", dist.Normal(mu), obs=jnp.where(REAL, Y, missing))


@pytest.mark.parametrize(
    ("model", "draws"),
    [
        (with_obs_mask, {"y_unobserved": DRIFTED}),
        (with_masked_site, {"missing": MISSING[..., 4:]}),
        pytest.param(with_flat_site, {"missing": MISSING[..., 4:]}, marks=slow),
        pytest.param(with_a_value_for_every_row, {"missing": DRIFTED}, marks=slow),
    ],
)
def test_missing_continuous_data_are_integrated_out(model, draws):
    evidence = jb.bridge_sample(KEY, jb.Posterior.from_numpyro(model, {"mu": MU} | draws, groups=None))
    assert_recovers(evidence, COMPLETE, 0.005)
    assert evidence.improper == ()
    assert evidence.settings.get("n_observed") in (None, REAL.sum())  # imputed values are not data


@slow
def test_a_fit_with_obs_mask_and_a_later_change_of_the_mask():
    mcmc = nuts(with_obs_mask, REAL, kernel={"max_tree_depth": 5})
    assert_recovers(jb.bridge_sample(KEY, mcmc), COMPLETE, 0.02)
    other = jb.Posterior.from_mcmc(mcmc).with_args(~REAL)._target
    assert np.isnan(other.log_q(other.draws[0, 0]))


@pytest.mark.parametrize("observed", [lambda x: 2 * x, lambda x: jnp.stack([x, x])], ids=["rescaled", "twice"])
def test_a_masked_site_that_is_not_simply_scored_stays_improper(observed):
    def model():
        numpyro.sample("y", dist.Normal(), obs=observed(numpyro.sample("x", dist.Normal().mask(False))))

    assert jb.Posterior.from_numpyro(model, {"x": Z})._facts.improper == ("x",)


def test_a_score_that_the_support_cuts_stays_improper():
    def model():
        numpyro.sample("y", dist.Normal(), obs=numpyro.sample("x", dist.HalfNormal().mask(False)))

    assert jb.Posterior.from_numpyro(model, {"x": np.abs(Z)})._facts.improper == ("x",)


def test_a_masked_element_that_the_model_uses_is_refused():
    def model():
        x = numpyro.sample("x", dist.Normal(jnp.zeros(2)).mask(jnp.array([True, False])))
        numpyro.sample("y", dist.Normal(x), obs=jnp.zeros(2))

    with pytest.raises(jb.InputError, match=r"x is masked.*depends on masked elements"):
        jb.Posterior.from_numpyro(model, {"x": normals(0, 2)})


@pytest.mark.parametrize(
    ("steps", "reverse"), [(3, False), pytest.param(5, False, marks=slow), pytest.param(5, True, marks=slow)]
)
def test_a_bound_that_follows_the_carry_of_a_scan_with_padding(steps, reverse):
    def model():
        def step(top, real):
            with numpyro.plate("sticks", 2):
                left = dist.Uniform(jnp.zeros(2), top)
                return numpyro.sample("x", left.mask(real) if steps > 3 else left), None

        real = np.arange(steps) < 3
        scan(step, jnp.ones(2), real[::-1] if reverse else real, reverse=reverse)

    x = np.random.default_rng(0).uniform(size=(4, 1000, steps, 2)).cumprod(2)
    x[:, :, 3:] = np.inf
    evidence = quietly(jb.bridge_sample, KEY, jb.Posterior.from_numpyro(model, {"x": x}, groups=None))
    assert_recovers(evidence, 0, 0.002, slack=1e-5)
