"""What is found of a program's priors: the constant to add, or the fault, or what could not be checked."""

import functools
from math import log

import numpy as np
import pytest
from scipy import stats

from jaxbridge._sources.stan import gauge
from jaxbridge._sources.stan.models import data_as_json, interpreted
from jaxbridge._sources.stan.priors import judge_priors
from jaxbridge._sources.stan.reading import read_program
from jaxbridge._sources.stan.unconstrain import layout_of

HALF = "real<lower=0> s;"
HALVES = "vector<lower=0>[3] s;"


@pytest.fixture
def judge(stan_file):
    def judged(parameters, model, transformed="", functions=""):
        code = read_program(
            stan_file(
                f"functions {{ {functions} }} data {{ int N; vector[N] y; }} parameters {{ {parameters} }}\n"
                f"transformed parameters {{ {transformed} }}\nmodel {{ {model} }}"
            )
        )
        data = data_as_json({"N": 3, "y": [0.5, 1.5, 2.0]})
        compiled = interpreted(code.text, data)
        points = np.random.default_rng(0).uniform(-1, 1, (4, compiled.param_unc_num()))
        sizes = {name: columns.size for name, columns in layout_of(compiled).items()}
        return judge_priors(code, sizes, functools.partial(gauge.totals, code, data, points))

    return judged


@pytest.mark.parametrize(
    ("parameters", "model", "constant"),
    [
        (HALF, "s ~ cauchy(0, 5);", log(2)),
        (HALF, "target += normal_lpdf(s | 1, 2);", -stats.norm.logsf(0, 1, 2)),
        (HALF, "s ~ cauchy(0, 5) T[0, ];", 0),
        (HALF, "target += cauchy_lpdf(s | 0, 5) - cauchy_lccdf(0 | 0, 5);", 0),
        (HALF, "s ~ cauchy(0, 5); target += 0.6931;", 0),
        (HALF, "s ~ exponential(1); target += -sum(log(y));", 0),
        (HALF, "s ~ uniform(0, 10);", 0),
        (HALF, "s ~ normal(0, 1); y ~ normal(0, s); target += normal_lccdf(3 | 0, s);", log(2)),
        (HALF + "vector[0] none;", "s ~ loglogistic(1, 2);", 0),
        (HALVES, "s ~ std_normal();", 3 * log(2)),
        (HALVES, "for (i in 1:N) s[i] ~ normal(y[i], 1);", -stats.norm.logsf(0, [0.5, 1.5, 2]).sum()),
        (HALVES, "target += student_t_lpdf(s | 3, 0, 2.5) - N * student_t_lccdf(0 | 3, 0, 2.5);", 0),
        (HALVES + "real<lower=0> t;", "t ~ gamma(2, 2); s ~ normal(0, t);", 3 * log(2)),
        (HALVES + "real m;", "m ~ normal(0, 1); target += normal_lpdf(s | m, 1) - 3 * normal_lccdf(0 | m, 1);", 0),
        ("real<lower=0> s, t;", "s ~ normal(0, 1); t ~ normal(0, 2); target += 2 * log(2);", 0),
        ("real<lower=0> s, t;", "target += normal_lpdf(s | 0, 1) + log(2); t ~ normal(0, 2);", log(2)),
        ("array[2] matrix<upper=0>[2, 3] s;", "for (i in 1:2) to_vector(s[i]) ~ normal(0, 1);", 12 * log(2)),
        ("real<lower=0, upper=2> s;", "s ~ exponential(1);", -stats.expon.logcdf(2)),
        ("real<lower=0, upper=2> s;", "s ~ uniform(0, 10);", log(5)),
        ("real<lower=0, upper=2> s;", "s ~ normal(0, 1) T[0, ];", -stats.halfnorm.logcdf(2)),
        ("real<lower=0.5, upper=1> p;", "p ~ beta(2, 1);", -log(0.75)),
        ("real<lower=0, upper=1> p;", "p ~ beta(2, 1);", 0),
        ("real<lower=0, upper=1> p;", "", 0),
        ("vector<lower=-1, upper=4>[2] s;", "", -2 * log(5)),
        ("real<lower=0, upper=10> s;", "target += -log(10);", 0),
        ("real<offset=1, multiplier=2> m;", "m ~ normal(1, 2);", 0),
        ("ordered[N] c;", "c ~ normal(0, 5);", log(6)),
        ("array[2] positive_ordered[3] c;", "for (i in 1:2) c[i] ~ normal(0, 5);", 2 * log(6 * 8)),
        ("simplex[4] p;", "", log(6)),
        ("array[2] simplex[3] p;", "p ~ dirichlet(y);", 0),
        ("cholesky_factor_corr[3] L; cov_matrix[3] S;", "L ~ lkj_corr_cholesky(2); S ~ wishart(4, L * L');", 0),
        ("array[2] vector[3] z;", "z ~ multi_normal(y, diag_matrix(y));", 0),
    ],
)
def test_a_plain_prior_gets_its_constant(judge, parameters, model, constant):
    verdict = judge(parameters, model)
    assert verdict.constant == pytest.approx(constant, abs=1e-9)
    assert not verdict.improper + verdict.unnormalised
    assert ["includes the constant" in note for note in verdict.notes] == [True] * bool(constant)


def test_priors_collected_as_brms_does(judge):
    collected = "real lprior = 0; lprior += normal_lpdf(s | 0, 1)\n - 3 * normal_lccdf(0 | 0, 1);"
    used = judge(HALVES, "target += lprior;", collected)
    assert (used.constant, used.improper, used.unnormalised, used.notes) == (0, [], [], [])
    assert judge(HALVES, "y ~ normal(0, s);", collected).improper == ["s"]


def test_a_prior_is_followed_through_a_copy(judge):
    verdict = judge("ordered[2] c;", "low ~ normal(0, 1); high ~ normal(0, 1);", "real low = c[1], high = c[2];")
    assert verdict.unnormalised[0].startswith("The prior of c (line 3) is not normalised")


@pytest.mark.parametrize(
    ("parameters", "model"),
    [
        ("real b;", "y ~ normal(b, 1);"),
        ("vector[3] b;", "vector[N] mu = b .* y; target += normal_lpdf(y | mu, 1);"),
        ("vector[3] b;", "b[2:N] ~ normal(b[1:(N - 1)], 1);"),
        ("real b;", "if (N > 5) b ~ normal(0, 1); y ~ normal(b, 1);"),
        ("real<lower=0> b;", "target += -2 * log(b); y ~ normal(0, b);"),
        ("real b;", "target += log_sum_exp(b + normal_lpdf(y | b, 1), normal_lpdf(y | 0, 1));"),
        ("cov_matrix[3] b;", "y ~ multi_normal(y, b);"),
    ],
)
def test_a_parameter_without_a_prior_is_improper(judge, parameters, model):
    assert judge(parameters, model).improper == ["b"]


@pytest.mark.parametrize(
    ("parameters", "model", "words"),
    [
        (HALVES, "target += normal_lpdf(s | 0, 1) - normal_lccdf(0 | 0, 1);", "exp(-2.079)"),
        (HALVES + "real m;", "m ~ normal(0, 1); s ~ normal(m, 1);", "depends on other parameters"),
        ("real<lower=max(y)> s;", "s ~ exponential(1); y ~ uniform(0, s);", "likelihood"),
        ("ordered[2] s;", "s[1] ~ normal(0, 1); s[2] ~ normal(1, 1);", "not normalised"),
        ("ordered[3] s;", "s ~ normal(y, 1);", "not normalised"),
        ("sum_to_zero_vector[3] s;", "s ~ normal(0, 1);", "not normalised"),
        ("corr_matrix[3] s;", "", "not normalised"),
        (HALVES, "s ~ multi_normal(y, diag_matrix(y));", "not normalised"),
        ("real s;", "s ~ normal(0, 1); s ~ cauchy(0, 1);", "more than one prior"),
        ("vector[3] s;", "s ~ normal(0, 1); sum(s) ~ normal(0, 0.01);", "more than one prior"),
    ],
)
def test_a_constant_in_doubt_is_a_fault(judge, parameters, model, words):
    verdict = judge(parameters, model)
    (sentence,) = verdict.unnormalised
    assert words in sentence and " s " in f" {sentence}" and verdict.constant == 0


@pytest.mark.parametrize(
    ("model", "transformed", "functions"),
    [
        ("target += -2 * log1p(s);", "", ""),
        ("v ~ inv_gamma(1, 1); target += log(2 * s);", "real v = square(s);", ""),
        ("target += log_mix(0.5, exponential_lpdf(s | 1), exponential_lpdf(s | 2));", "", ""),
        ("s ~ own();", "", "real own_lpdf(real x) { return -x; }"),
        ("prior_lp(s);", "", "void prior_lp(real x) { x ~ exponential(1); }"),
    ],
)
def test_what_could_not_be_checked_is_named(judge, model, transformed, functions):
    verdict = judge(HALF, model, transformed, functions)
    assert not verdict.improper + verdict.unnormalised
    assert "Not checked: whether the prior of s integrates to one." in verdict.notes
