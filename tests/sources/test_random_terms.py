"""Small models with a random likelihood term, in each front end that shows its terms. None is both reliable and off."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from tests.helpers import KEY, quietly

# Each is valid in Stan and in Python. K, N and C are numbers, which are either typed in or passed as data.
TERMS = {
    "counts": "K * log(inv_logit(x)) + N * log(inv_logit(-x))",
    "even": "K * log(inv_logit(x)) + K * log(inv_logit(-x))",
    "square": "-N * (C - x * x) * (C - x * x) / 20",
    "normal": "-N * (x - C) * (x - C) / 2",
    "walled": "where(x > C - 2, -K * log(x - C + 3), nothing)",
    "step": "where(x > C, -0.1, -0.1 - K / 4.0)",
}
GRID = np.linspace(-7, 7, 280_001)
CASES = {
    "kind": st.sampled_from(list(TERMS)),
    "numbers": st.fixed_dictionaries(
        {"K": st.integers(1, 8).map(float), "N": st.integers(1, 8).map(float), "C": st.sampled_from([0.5, 1.0, 1.5])}
    ),
    "is_typed": st.booleans(),
    "is_flat": st.booleans(),  # whether the prior, too, is written as a term
    "y": st.sampled_from([None, 0.8]),
}


def evaluated(kind, xp, x, numbers):
    functions = {"log": xp.log, "where": xp.where, "inv_logit": lambda x: 1 / (1 + xp.exp(-x)), "nothing": -np.inf}
    return eval(TERMS[kind], functions | numbers | {"x": x})


def in_numpyro(kind, numbers, is_typed, is_flat, y, draws, folder, wrap=lambda function: function):
    def model(given):
        x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()) if is_flat else dist.Normal())
        if is_flat:
            numpyro.factor("prior", dist.Normal().log_prob(x))
        numpyro.factor("term", wrap(lambda x: evaluated(kind, jnp, x, numbers | given))(x))
        if y:
            numpyro.sample("y", dist.Normal(x), obs=y)

    return jb.Posterior.from_numpyro(model, draws, model_args=({} if is_typed else numbers,), modes="off")


def jitted(*case):
    return in_numpyro(*case, wrap=jax.jit)


def in_pymc(kind, numbers, is_typed, is_flat, y, draws, folder):
    with (pm := pytest.importorskip("pymc")).Model() as model:
        x = pm.Flat("x") if is_flat else pm.Normal("x")
        if is_flat:
            pm.Potential("prior", pm.logp(pm.Normal.dist(), x))
        held = numbers if is_typed else {name: pm.Data(name, value) for name, value in numbers.items()}
        pm.Potential("term", evaluated(kind, pm.math, x, held))
        if y:
            pm.Normal("y", x, observed=y)
    return jb.Posterior.from_pymc(model, draws, modes="off")


def in_stan(kind, numbers, is_typed, is_flat, y, draws, folder):
    pytest.importorskip("stanli")
    term = TERMS[kind].replace("nothing", "negative_infinity()")
    if term.startswith("where"):
        term = "{} ? {} : {}".format(*term[len("where(") : -1].split(", "))
    for name, value in numbers.items() if is_typed else ():
        term = term.replace(name, str(value))
    prior = "target += -x^2 / 2 - log(2 * pi()) / 2;" if is_flat else "x ~ normal(0, 1);"
    (path := folder / "model.stan").write_text(
        f"""data {{ real K; real N; real C; real y; }} parameters {{ real x; }}
        model {{ {prior} target += {term}; {"y ~ normal(x, 1);" * bool(y)} }}"""
    )
    return jb.Posterior.from_stan(path, draws, data=numbers | {"y": y or 0}, modes="off")


def check(build, folder, kind, numbers, is_typed, is_flat, y):
    with np.errstate(all="ignore"):
        q = np.exp(evaluated(kind, np, GRID, numbers)) * stats.norm.pdf(GRID) * (stats.norm.pdf(y, GRID) if y else 1)
    places = np.searchsorted(q.cumsum() / q.sum(), np.random.default_rng(0).random((4, 500)))
    posterior = build(kind, numbers, is_typed, is_flat, y, {"x": GRID[places] + 1e-5}, folder)
    evidence = quietly(jb.bridge_sample, KEY, posterior, method="normal")
    # Data that are passed make an ordinary likelihood, unless it looks like a penalty.
    assert evidence.reliable or is_typed or kind == "even", evidence
    if evidence.reliable:
        assert abs(evidence.log_ml - np.log(np.trapezoid(q, GRID))) < 4 * evidence.mcse + 1e-4 < 0.05, evidence


@pytest.mark.parametrize("count", [3, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("build", [in_numpyro, jitted, in_pymc, in_stan])
def test_no_result_is_both_reliable_and_off(build, count, tmp_path):
    @settings(max_examples=count, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
    @given(**CASES)
    def run(**case):
        check(build, tmp_path, **case)

    run()
