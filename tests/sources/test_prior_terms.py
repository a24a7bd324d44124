"""Which terms belong to a prior. Nothing is divided out on a guess, and a result is right or else not reliable."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxbridge as jb
from jaxbridge._cli.main import main
from tests.helpers import KEY, assert_recovers, quietly

slow, normal = pytest.mark.slow, stats.norm
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def random():
    return np.random.default_rng(0)


def estimate(model, draws, *args, **options):
    posterior = jb.Posterior.from_numpyro(model, draws, model_args=args, modes="off", groups=None, **options)
    return quietly(jb.bridge_sample, KEY, posterior, method="warp3")


@pytest.fixture
def in_stan(tmp_path):
    pytest.importorskip("stanli")

    def estimated(code, draws, data=None, **options):
        (path := tmp_path / "model.stan").write_text(code)
        posterior = jb.Posterior.from_stan(path, draws, data=data, modes="off", **options)
        return quietly(jb.bridge_sample, KEY, posterior, method="warp3")

    return estimated


def assert_in_doubt(evidence, *words):
    assert not evidence.reliable and all(word in str(evidence) for word in words), evidence


def cut(holds):
    numpyro.factor("cut", jnp.where(holds, 0.0, -jnp.inf))


def test_an_even_likelihood():
    def model():
        p = numpyro.sample("p", dist.Uniform())
        numpyro.factor("first", 5 * jnp.log(p) + 5 * jnp.log1p(-p))
        numpyro.sample("second", dist.Binomial(10, p), obs=3)

    draws = {"p": random().beta(9, 13, (4, 1000))}
    assert_in_doubt(estimate(model, draws), "first reads no data", "prior_terms=['first']", "allow_improper=['first']")
    assert_recovers(estimate(model, draws, allow_improper="first"), special.betaln(9, 13) + np.log(120), 0.003)
    with pytest.raises(jb.InputError, match="both"):
        estimate(model, draws, allow_improper="first", prior_terms="first")
    with pytest.raises(jb.InputError, match="neither a parameter nor a term of the model: p, first"):
        estimate(model, draws, prior_terms="firs")


def test_counts_among_the_arguments_are_data_and_sizes_are_not():
    def model(size, k, n):
        p = numpyro.sample("p", dist.Uniform().expand([size]))
        numpyro.factor("y", dist.Binomial(n, p).log_prob(k))

    draws = {"p": random().beta(3, 9, (4, 1000, 2))}
    assert_recovers(estimate(model, draws, 2, 2, 10), 2 * np.log(1 / 11), 0.003)
    assert_in_doubt(estimate(lambda size: model(size, 2, 10), draws, 2), "y reads no data")


@pytest.mark.parametrize("way", ["numbers", "captured", "jitted"])
def test_a_flat_site_with_a_prior_and_a_likelihood_as_factors(way):
    y = np.array([2.0]) if way == "numbers" else random().normal(1, 1, 20)

    def log_likelihood(x, y=y):
        return dist.Normal(x, 1).log_prob(y).sum()

    def model(*given):
        x = numpyro.sample("x", FLAT)
        numpyro.factor("prior", dist.Normal(0, 1).log_prob(x))
        numpyro.factor("likelihood", (jax.jit(log_likelihood) if way == "jitted" else log_likelihood)(x, *given))

    draws = {"x": random().normal(y.sum() / (len(y) + 1), (len(y) + 1) ** -0.5, (4, 1000))}
    truth = stats.multivariate_normal(0 * y, np.eye(len(y)) + 1).logpdf(y)
    assert_recovers(estimate(model, draws, *[2.0] * (way == "numbers")), truth, 0.002, slack=1e-5)


@pytest.mark.parametrize("wall", ["smooth", "step", "by data"])
def test_a_likelihood_with_a_wall_or_a_step(wall):
    def model(largest):
        top = numpyro.sample("top", dist.Normal(10, 2))
        terms = {
            "smooth": jnp.where(top > 9.3, -5 * jnp.log(top), -jnp.inf),
            "step": jnp.where(top > 9.3, np.log(0.9), np.log(0.1)),
            "by data": jnp.where(top > largest, 0, -jnp.inf),
        }
        numpyro.factor("wall", terms[wall])
        numpyro.sample("y", dist.Normal(top, 2), obs=12.0)

    evidence = estimate(model, {"top": 9.4 + random().gamma(3, 0.6, (4, 500))}, 9.3)
    assert_in_doubt(evidence, "wall cuts parameters by data" if wall == "by data" else "wall reads no data")


Y = np.array([0.3, 0.9, 1.2, 0.8, 1.9])
PENALTY = 4 * np.diff(np.eye(5), axis=0).T @ np.diff(np.eye(5), axis=0)
SMOOTHED = np.linalg.inv(PENALTY + np.eye(5) / 9 + np.eye(5))
SMOOTH_DRAWS = {"b": random().multivariate_normal(SMOOTHED @ Y, SMOOTHED, (4, 1000))}
SMOOTH_TRUTH = stats.multivariate_normal(0 * Y, np.linalg.inv(PENALTY + np.eye(5) / 9) + np.eye(5)).logpdf(Y)


def smoothed(penalty):
    def model():
        b = numpyro.sample("b", dist.Normal(0, 3).expand([5]).to_event())
        numpyro.factor("smooth", penalty(b))
        numpyro.sample("y", dist.Normal(b, 1).to_event(), obs=Y)

    return model


@pytest.mark.parametrize("penalty", [lambda b: -2 * jnp.sum(jnp.diff(b) ** 2), lambda b: -0.5 * b @ PENALTY @ b])
def test_a_penalty_in_two_spellings(penalty):
    assert_in_doubt(estimate(smoothed(penalty), SMOOTH_DRAWS), "prior_terms=['smooth']")
    assert_recovers(estimate(smoothed(penalty), SMOOTH_DRAWS, prior_terms="smooth"), SMOOTH_TRUTH, 0.002, slack=1e-5)


def test_a_trace_doubts_a_penalty_and_no_likelihood():
    def status(penalty):
        return jax.jit(lambda draws: jb.Posterior.from_numpyro(smoothed(penalty), draws, modes="off")._status)(
            SMOOTH_DRAWS
        )

    assert status(lambda b: -0.5 * b @ PENALTY @ b) and not status(lambda b: -jnp.sum((b - Y) ** 2))


@pytest.mark.parametrize("centre", [0, 0.7])
def test_a_spike_and_slab(centre):
    def model():
        b = numpyro.sample("b", FLAT)
        numpyro.factor("prior", jnp.logaddexp(dist.Normal(centre, 0.001).log_prob(b), dist.Normal(0, 3).log_prob(b)))
        numpyro.sample("y", dist.Normal(b, 0.2), obs=2.5)

    variance = 1 / (1 / 9 + 25)
    draws = {"b": random().normal(62.5 * variance, variance**0.5, (4, 1000))}
    assert_in_doubt(estimate(model, draws), "exp(0.693)")
    assert_recovers(
        estimate(model, draws, prior_terms="prior"), normal.logpdf(2.5, 0, 9.04**0.5) - np.log(2), 0.002, slack=1e-4
    )


@slow
@pytest.mark.parametrize(("centre", "width"), [(0, 0.01), (-8, 0.5)])
def test_a_mixture_of_whole_vectors(centre, width):
    def model():
        b = numpyro.sample("b", FLAT.expand([3]))
        parts = dist.Normal(centre, width).log_prob(b).sum(), dist.Normal(2, 1).log_prob(b).sum()
        numpyro.factor("prior", jnp.logaddexp(*parts))
        numpyro.sample("y", dist.Normal(b, 0.2), obs=np.full(3, 2.0))

    evidence = estimate(model, {"b": random().normal(2, 26**-0.5, (4, 1000, 3))}, prior_terms="prior")
    assert_recovers(evidence, 3 * normal.logpdf(0, 0, 1.04**0.5) - np.log(2), 0.03)


def test_a_cut_in_eight_pieces():
    def model():
        b = numpyro.sample("b", dist.Normal(0.3, 1).expand([3]).to_event())
        cut(jnp.all(jnp.abs(b) > 1.5))
        numpyro.sample("y", dist.Normal(b, 0.3).to_event(), obs=np.full(3, 3.0))

    sd = (1 + 1 / 0.09) ** -0.5
    draws = {"b": random().normal((0.3 + 3 / 0.09) * sd**2, sd, (4, 1000, 3))}
    truth = 3 * (normal.logpdf(3, 0.3, 1.09**0.5) - np.log(normal.sf(1.2) + normal.sf(1.8)))
    assert_recovers(estimate(model, draws), truth, 0.02)


@slow
@pytest.mark.parametrize("constant", [0, special.gammaln(10)])
def test_an_order_of_nine_with_or_without_its_constant(constant):
    def model():
        b = numpyro.sample("b", dist.Normal().expand([9]))
        cut((jnp.diff(b) > 0).all())
        numpyro.factor("constant", constant)
        numpyro.sample("y", dist.Normal(b, 0.03), obs=y)

    y = np.linspace(-2, 2, 9)
    draws = {"b": random().normal(y / 1.0009, 0.03 / 1.0009**0.5, (4, 1000, 9))}
    assert_recovers(estimate(model, draws), normal.logpdf(y, 0, 1.0009**0.5).sum() + special.gammaln(10), 0.04)


@slow
def test_a_cut_by_an_array():
    def model(lower):
        b = numpyro.sample("b", dist.Normal().expand([3]))
        cut(jnp.all(b > lower))
        numpyro.sample("y", dist.Normal(b, 0.2), obs=y)

    y = np.array([1.5, 2.0, 2.5])
    draws = {"b": random().normal(y / 1.04, 26**-0.5, (4, 500, 3))}
    assert_in_doubt(estimate(model, draws, np.zeros(3)), "cut cuts parameters by data")
    truth = normal.logpdf(y, 0, 1.04**0.5).sum() + np.log(8)
    assert_recovers(estimate(model, draws, np.zeros(3), prior_terms="cut"), truth, 0.01)


def test_a_ridge_beside_an_enumerated_latent():
    pytest.importorskip("funsor")

    def model():
        b = numpyro.sample("b", dist.Normal().expand([3]).to_event(1))
        numpyro.factor("ridge", -1.5 * jnp.sum(b**2))
        z = numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(b + 0.0 * z[..., None], 1).to_event(1), obs=Y[:3])

    assert_in_doubt(estimate(model, {"b": random().normal(Y[:3] / 5, 5**-0.5, (4, 500, 3))}), "ridge reads no data")


def test_a_class_of_ones_own_is_not_trusted_under_a_trace():
    class Bare(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, x):
            return -(x**2) / 2

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("b", Bare())), obs=1.0)

    assert jax.jit(lambda draws: jb.Posterior.from_numpyro(model, draws, modes="off")._status)(
        {"b": random().normal(size=(4, 50))}
    )


def above(low):
    def model():
        t = numpyro.sample("t", dist.Normal())
        if low is not None:
            cut(t > low)
        numpyro.sample("y", dist.Normal(t, 1), obs=2.0)

    return model


def draws_above(low):
    return {"t": stats.truncnorm((low - 1) / 0.5**0.5, 50, 1, 0.5**0.5).rvs((4, 500), random_state=1)}


def truth_above(low):
    return normal.logpdf(2, 0, 2**0.5) + normal.logsf(low, 1, 0.5**0.5) - normal.logsf(low)


@pytest.mark.parametrize("tuned_on", [pytest.param(None, marks=slow), pytest.param(0.01, marks=slow), 0.0])
def test_a_recipe_gives_its_mass_only_to_the_prior_that_it_measured(tuned_on):
    def build(low, draws):
        return jb.Posterior.from_numpyro(above(low), draws, modes="off")

    recipe = jb.tune(KEY, build(tuned_on, draws_above(-9 if tuned_on is None else tuned_on)), method="normal")
    evidence = jax.jit(lambda draws: jb.bridge_sample(KEY, build(0.0, draws), recipe=recipe))(draws_above(0))
    if tuned_on == 0:
        assert_recovers(evidence, truth_above(0), 0.01)
    else:
        assert_in_doubt(evidence, "not the one that the recipe measured")


@slow
def test_a_batch_measures_each_members_prior():
    def make(key, member):
        return jb.Posterior.from_numpyro(above(member["low"]), member["draws"], prior_terms="cut")

    lows = np.array([0.0, 0.5, 1.5])
    data = {"low": lows, "draws": {"t": np.stack([draws_above(low)["t"] for low in lows])}}
    assert_recovers(jb.bridge_batch(KEY, make, data), truth_above(lows), 0.0125)


@slow
def test_a_saved_batch_does_not_resume_under_another_reading_of_its_prior(tmp_path):
    def run(**options):
        def make(key, draws):
            return jb.Posterior.from_numpyro(above(0.0), draws, modes="off", **options)

        return jb.bridge_batch(KEY, make, {"t": draws_above(0)["t"][None]}, save=tmp_path, method="normal")

    assert_recovers(run(), truth_above(0), 0.0125)
    assert_recovers(run(), truth_above(0), 0.0125)
    with pytest.raises(jb.InputError, match="prior's mass"):
        run(allow_improper="cut")


def test_a_bound_that_numpy_took_from_the_data():
    def model():
        start = numpyro.sample("start", dist.Normal())
        cut(start < Y.min())
        numpyro.sample("y", dist.Normal(start), obs=Y)

    assert_in_doubt(estimate(model, {"start": Y.min() - random().gamma(3, 0.1, (4, 500))}), "cuts parameters by data")


@slow
def test_a_recipe_clears_no_doubt_of_a_penalty():
    def build(weights, draws):
        def model():
            above(0.0)()
            b = numpyro.sample("b", dist.Normal().expand([2]))
            numpyro.factor("ridge", -b @ weights @ b)

        return jb.Posterior.from_numpyro(model, draws, modes="off")

    draws = draws_above(0) | {"b": random().normal(size=(4, 500, 2))}
    recipe = jb.tune(KEY, build(np.zeros((2, 2)), draws), method="normal")
    status = jax.jit(lambda weights: recipe._applied_to(build(weights, draws))._status)
    assert not status(np.zeros((2, 2))) and status(np.eye(2))


def test_stan_likelihoods_that_only_index_by_data(in_stan):
    code = """data { array[10] int y; } parameters { simplex[3] p; }
    model { p ~ dirichlet(rep_vector(1, 3)); for (i in 1:10) target += log(p[y[i]]); }"""
    evidence = in_stan(code, {"p": random().dirichlet([6, 4, 3], (4, 1000))}, {"y": [1] * 5 + [2] * 3 + [3] * 2})
    assert_recovers(evidence, special.gammaln([6, 4, 3]).sum() - special.gammaln(13) + np.log(2), 0.003)

    code = """data { array[10] int won; array[10] int lost; } parameters { vector[2] a; }
    model { a ~ normal(0, 1); for (i in 1:10) target += log_inv_logit(a[won[i]] - a[lost[i]]); }"""
    grid = np.linspace(-8, 8, 100_001)
    q = normal.pdf(grid, 0, 2**0.5) * special.expit(grid) ** 7 * special.expit(-grid) ** 3
    gap = np.interp(random().random((4, 1000)), q.cumsum() / q.sum(), grid)
    total = np.random.default_rng(1).normal(0, 2**0.5, (4, 1000))
    draws, data = (
        {"a": np.stack([total + gap, total - gap], -1) / 2},
        {"won": [1] * 7 + [2] * 3, "lost": [2] * 7 + [1] * 3},
    )
    assert_recovers(in_stan(code, draws, data), np.log(np.trapezoid(q, grid)), 0.003)


def test_a_stan_likelihood_that_only_branches_by_data(in_stan):
    code = """data { array[10] int y; } parameters { real<lower=0, upper=1> p; }
    model { for (i in 1:10) { if (y[i] == 1) { real l = log(p); target += l; } else target += log1m(p); } }"""
    evidence = in_stan(code, {"p": random().beta(3, 9, (4, 1000))}, {"y": [1] * 2 + [0] * 8})
    assert_recovers(evidence, special.betaln(3, 9), 0.003)


def test_stan_likelihoods_that_look_like_priors(in_stan):
    code = "parameters { real<lower=0, upper=1> p; } model { p ~ beta(1, 1); target += 2 * log(p) + 8 * log1m(p); }"
    draws = {"p": random().beta(3, 9, (4, 1000))}
    assert_in_doubt(in_stan(code, draws), "allow_improper=['line 1']")
    assert_recovers(in_stan(code, draws, allow_improper="line 1"), special.betaln(3, 9), 0.003)
    code = """functions { real joint_lpdf(real b, real y) { return normal_lpdf(b | 0, 1) + normal_lpdf(y | b, 0.5); } }
    data { real y; } parameters { real b; } model { b ~ joint(y); }"""
    assert_in_doubt(in_stan(code, {"b": random().normal(1.6, 0.2**0.5, (4, 1000))}, {"y": 2.0}), "line 2 reads no data")


@pytest.mark.parametrize("declared", [(), pytest.param("b", marks=slow), pytest.param("line 2", marks=slow)])
def test_a_stan_spike_and_slab(in_stan, declared):
    code = """data { vector[8] y; } parameters { vector[8] b; } model { y ~ normal(b, 0.3);
    for (i in 1:8) target += log_mix(0.5, normal_lpdf(b[i] | 0, 0.1), normal_lpdf(b[i] | 0, 3)); }"""
    variance = 1 / (1 / 9 + 1 / 0.09)
    draws = {"b": random().normal(2.5 / 0.09 * variance, variance**0.5, (4, 1000, 8))}
    truth = 8 * np.log(normal.pdf(2.5, 0, np.hypot(0.3, [0.1, 3])).mean())
    assert_recovers(in_stan(code, draws, {"y": [2.5] * 8}, prior_terms=declared), truth, 0.003, slack=1e-4)


def test_a_stan_penalty_by_a_matrix_through_the_command(in_stan, tmp_path, capsys):
    code = """data { vector[5] y; matrix[5, 5] P; } parameters { vector[5] b; }
    model { b ~ normal(0, 3); target += -0.5 * dot_product(b, P * b); y ~ normal(b, 1); }"""
    data = {"y": Y.tolist(), "P": PENALTY.tolist()}
    assert_in_doubt(in_stan(code, SMOOTH_DRAWS, data), "only pulls parameters to zero", "prior_terms=['line 2']")
    (tmp_path / "data.json").write_text(json.dumps(data))
    header = ",".join(f"b.{i + 1}" for i in range(5))
    np.savetxt(tmp_path / "draws.csv", SMOOTH_DRAWS["b"].reshape(-1, 5), delimiter=",", header=header, comments="")
    files = [str(tmp_path / name) for name in ("model.stan", "data.json", "draws.csv")]
    assert main(["stan", *files, "--strict", "--json", "--modes", "off", "--prior-terms", "line 2"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert abs(printed["log_ml"] - SMOOTH_TRUTH) < 3 * printed["mcse"] + 1e-5 < 0.01


@slow
def test_stan_bounds_that_cut_unseen(in_stan):
    code = "data { vector[3] low; } parameters { vector<lower=low>[3] x; } model { x ~ lognormal(0, 1); }"
    low = np.array([0.0, 1, 2])
    draws = {"x": stats.lognorm(1).isf(random().random((4, 1000, 3)) * stats.lognorm(1).sf(low))}
    assert_in_doubt(in_stan(code, draws, {"low": low}), "prior_terms=['x']")
    assert_recovers(in_stan(code, draws, {"low": low}, prior_terms="x"), 0, 0.01)
    code = "parameters { real<lower=0> x; } model { x ~ pareto_type_2(-1, 1, 2); 2.5 ~ normal(0, 1); }"
    draws = {"x": 2 * random().random((4, 1000)) ** -0.5 - 2}
    assert_recovers(in_stan(code, draws), normal.logpdf(2.5), 0.005)


@pytest.mark.parametrize(
    ("block", "line"),
    [
        ("transformed parameters { real<lower=0> d = a - b; }", ""),
        pytest.param("transformed parameters { ordered[2] d = [b, a]'; }", "", marks=slow),
        pytest.param("", 'if (a < b) reject("a must exceed b");', marks=slow),
        pytest.param("", "if (a < b) target += negative_infinity();", marks=slow),
        pytest.param("", "check(a, b);", marks=slow),
    ],
)
def test_a_stan_prior_that_is_cut_elsewhere(in_stan, block, line):
    y = np.array([0.5, -0.5])
    points = random().normal(y / 2, 0.5**0.5, (8000, 2))
    a, b = points[points[:, 0] > points[:, 1]][:4000].T.reshape(2, 4, 1000)
    code = f"""functions {{ void check(real x, real y) {{ if (x < y) reject("order"); }} }}
    data {{ vector[2] y; }} parameters {{ real a; real b; }} {block}
    model {{ {line} a ~ normal(0, 1); b ~ normal(0, 1); y[1] ~ normal(a, 1); y[2] ~ normal(b, 1); }}"""
    truth = normal.logpdf(y, 0, 2**0.5).sum() + normal.logcdf(0.5) + np.log(2)
    assert_recovers(in_stan(code, {"a": a, "b": b}, {"y": y}), truth, 0.0125)


def test_stan_bounds_that_never_bite_cost_nothing(in_stan):
    code = """data { vector[5] y; } parameters { real m; }
    transformed parameters { vector<lower=0, upper=1>[5] p = exp(m * y) ./ (1 + exp(m * y)); }
    model { m ~ normal(0, 1); y ~ normal(m, 1); }"""
    evidence = in_stan(code, {"m": random().normal(Y.sum() / 6, 6**-0.5, (4, 500))}, {"y": Y})
    assert_recovers(evidence, stats.multivariate_normal(0 * Y, np.eye(5) + 1).logpdf(Y), 1e-3, slack=1e-6)


@pytest.mark.parametrize(
    "written",
    [
        "y ~ normal(m, 1);",
        "for (i in 1:N) y[i] ~ normal(m, 1);",
        "z[1:N] ~ normal(m, 1);",
        pytest.param("y - m ~ normal(0, 1);", marks=slow),
    ],
)
def test_stan_notices_other_data(in_stan, written):
    def draws(y):
        return {"m": random().normal(y.sum() / (len(y) + 1), (len(y) + 1) ** -0.5, (4, 500))}

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y)

    code = f"""data {{ int N; vector[N] y; }} transformed data {{ vector[N + 1] z = append_row(y, 7); }}
    parameters {{ real m; }} model {{ m ~ normal(0, 1); {written} }}"""
    whole, fewer = (in_stan(code, draws(y), {"N": len(y), "y": y}) for y in (Y, Y[:4]))
    assert not quietly(jb.bayes_factor, whole, fewer).reliable
    assert jb.bayes_factor(whole, estimate(model, draws(Y), Y)).reliable
