"""The five learning models, against plain loops that were written from their equations."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxbridge as jb
from jaxbridge import igt
from jaxbridge.igt._model import log_likelihood_at, trials_of
from tests.helpers import KEY, assert_recovers

every_model = pytest.mark.parametrize("name", igt.MODELS)


def plain_loop(name, p, choices, gains, losses):
    value, frequency, habit, logits, total = *np.zeros((4, 4)), 0.0
    for t, (k, gain, loss) in enumerate(zip(choices, gains, losses, strict=True), 1):
        total += special.log_softmax(logits)[k]
        x = gain + loss
        if name == "ev":
            value[k] += p["a"] * ((1 - p["w"]) * gain + p["w"] * loss - value[k])
            logits = (t / 10) ** (4 * p["c"] - 2) * value
        elif name == "orl":
            a, b = (p["A_gain"], p["A_loss"]) if x >= 0 else (p["A_loss"], p["A_gain"])
            value[k] += a * (x - value[k])
            for deck in range(4):
                rate, aim = (a, np.sign(x)) if deck == k else (b, -np.sign(x) / 3)
                frequency[deck] += rate * (aim - frequency[deck])
            habit[k] = 1
            habit /= 3 ** p["K"]
            logits = value + p["beta_F"] * frequency + p["beta_P"] * habit
        else:
            utility = 0 if x == 0 else x ** p["alpha"] if x > 0 else -p["lambda"] * (-x) ** p["alpha"]
            if name == "pvl-decay":
                value *= p["A"]
                value[k] += utility
            else:
                value[k] += p["A"] * (utility - value[k])
            if name == "vpp":
                habit *= p["K"]
                habit[k] += p["epsilon_gain"] if x >= 0 else p["epsilon_loss"]
            logits = (3 ** p["c"] - 1) * (p["w"] * value + (1 - p["w"]) * habit if name == "vpp" else value)
    return total


def from_uniforms(model, uniforms):
    """The prior of the individual level."""
    rows = zip(model.parameters.items(), uniforms, strict=True)
    return {name: bounds[0] + np.ptp(bounds) * u if bounds else stats.norm.ppf(u, 0, 2) for (name, bounds), u in rows}


@pytest.fixture(params=["simulated", "real"])
def data(request):
    if request.param == "real":
        return igt.read_igt(request.getfixturevalue("shared_data") / "igt" / "hbayesdm" / "igt_exampleData.txt")
    whole = igt.simulate(KEY, 4)
    return igt.IGTData(whole.choice, whole.gain, whole.loss, np.array([100, 37, 1, 100]))


@every_model
def test_the_likelihood_equals_a_plain_loop(name, data):
    model = igt.MODELS[name]
    parameters = from_uniforms(model, np.random.default_rng(0).uniform(0.1, 0.6, (len(model.parameters), 4)))
    expected = [
        plain_loop(
            name,
            {key: row[i] for key, row in parameters.items()},
            data.choice[i, :n],
            data.gain[i, :n],
            data.loss[i, :n],
        )
        for i, n in enumerate(data.n_trials)
    ]
    np.testing.assert_allclose(jax.jit(model.log_likelihood)(parameters, data), expected, rtol=1e-4)


@every_model
def test_gradients_are_finite_at_zero_outcomes_and_at_the_ends_of_the_ranges(name):
    model, one = igt.MODELS[name], igt.simulate(KEY, 1)
    assert np.any(one.gain + one.loss == 0)
    corners = np.indices([2] * len(model.parameters)).reshape(len(model.parameters), -1)
    parameters = {
        key: np.array(bounds or (-9, 9), float)[row]
        for (key, bounds), row in zip(model.parameters.items(), corners, strict=True)
    }
    data = jax.tree.map(lambda x: np.repeat(x, corners.shape[1], 0), one)
    slopes = jax.jit(jax.grad(lambda p: model.log_likelihood(p, data).sum()))(parameters)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


def by_sobol_points(model, data, sets, power):
    """Each participant's mean likelihood over the prior, and its error."""
    trials, means = trials_of(data), []

    @jax.jit
    def at(values):
        return jax.vmap(lambda own: log_likelihood_at(model, values, own[..., None]), 2, 1)(trials)

    for seed in range(sets):
        uniforms = stats.qmc.Sobol(len(model.parameters), seed=seed).random_base2(power).clip(1e-9, 1 - 1e-9)
        parts = [
            at(np.stack(list(from_uniforms(model, part.T).values())))
            for part in np.split(uniforms, 2 ** max(power - 9, 0))
        ]
        means.append(special.logsumexp(np.concatenate(parts), 0) - power * np.log(2))
    overall = special.logsumexp(means, 0) - np.log(sets)
    return overall, np.exp(means - overall).std(0, ddof=1) / np.sqrt(sets)


@pytest.mark.slow
@every_model
def test_individual_values_agree_with_integration(name, shared_data):
    data = igt.read_igt(shared_data / "igt" / "hbayesdm" / "igt_exampleData.txt")
    truth, error = by_sobol_points(igt.MODELS[name], data, 8, 20 if name in ("vpp", "pvl-decay") else 18)
    evidence, _ = igt.individual_evidence(KEY, data, model=name)
    print(name, np.round([evidence.log_ml - truth, evidence.mcse, error], 4))
    assert evidence.reliable.all() and evidence.mcse.max() < 0.02
    assert np.all(np.abs(evidence.log_ml - truth) < 3 * np.hypot(evidence.mcse, error))


def sticky(logits=lambda p, state, t: p["stay"] * state["last"]):
    return igt.Model(
        "sticky", {"stay": None}, lambda p: {"last": 0.0}, lambda p, state, trial: {"last": trial.chosen}, logits
    )


def log_likelihood_of_staying(stay, data):
    stays = (np.diff(data.choice) == 0).sum(1)
    return stay[..., None] * stays - (data.choice.shape[1] - 1) * np.logaddexp(stay, np.log(3))[..., None] - np.log(4)


def test_a_model_of_ones_own_at_the_individual_level():
    data, grid = igt.simulate_model(KEY, sticky(), {"stay": [0.0, 2.0]}, 2, 40), np.linspace(-8, 8, 1601)
    truth = special.logsumexp(log_likelihood_of_staying(grid, data), 0, 0.01 * stats.norm.pdf(grid, 0, 2)[:, None])
    assert_recovers(igt.individual_evidence(KEY, data, model=sticky())[0], truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["paper", "hbayesdm"])
def test_a_hierarchy_and_its_reweighting_agree_with_quadrature(prior):
    data = igt.simulate_model(KEY, sticky(), {"stay": np.random.default_rng(0).normal(0.5, 0.5, 20)}, 20, 60)
    grid, mu, sd = np.linspace(-5, 6, 2201), np.linspace(-1, 2, 151)[:, None], np.arange(0.005, 3, 0.01)
    likelihood = np.exp(log_likelihood_of_staying(grid, data))
    joint = np.array([np.log(0.005 * stats.norm.pdf(grid, m, sd[:, None]) @ likelihood).sum(1) for m in mu])

    def truth(width):
        of_sd = stats.uniform(0, 1.5 * width) if prior == "paper" else stats.halfcauchy(0, width)
        return special.logsumexp(joint + stats.norm.logpdf(mu, 0, width) + of_sd.logpdf(sd)) + np.log(0.02 * 0.01)

    fit = igt.fit(KEY, sticky(), data, prior=prior)
    evidence = fit.evidence(KEY)
    assert_recovers(evidence, truth(1), 0.05)
    for width in (0.5, 2):
        assert_recovers(fit.reweighted(evidence, width), truth(width), 0.06)


def test_a_model_that_mixes_participants_is_refused():
    mixed_up = sticky(lambda p, state, t: p["stay"].mean() * state["last"])
    with pytest.raises(jb.InputError, match="depends on the others"):
        igt.fit(KEY, mixed_up, igt.simulate(KEY, 2))
