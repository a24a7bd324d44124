"""The half of the everyday models on which the defaults were tuned.

Each maker takes a seed for its data, and returns a NumPyro model, its arguments, and a function that gives log Z.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import sample
from scipy import linalg, stats
from scipy.special import expit, logsumexp

from benchmarks.everyday import oracles
from benchmarks.everyday.oracles import integrate, log_half_normal


def public_data(name):
    folder = Path(os.environ.get("JAXBRIDGE_DATA", Path(__file__).parents[3] / "shared" / "data"))
    return pd.read_csv(folder / "classic" / f"{name}.csv")


def standard(name, *shape):
    return sample(name, dist.Normal().expand(shape).to_event())


def crossed(seed, subjects=60, items=40):
    """y ~ x + (x | subject) + (x | item), non-centred with LKJ priors, as brms writes it."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = (subject + item) % 2 - 0.5
    u, v = rng.normal(size=(subjects, 2)) * [0.35, 0.08], rng.normal(size=(items, 2)) * [0.15, 0.05]
    y = 6 + 0.04 * x + u[subject, 0] + u[subject, 1] * x + v[item, 0] + v[item, 1] * x + 0.4 * rng.normal(size=len(x))

    def model(subject, item, x, y):
        mean = sample("a", dist.Normal(6, 1.5)) + sample("b", dist.Normal(0, 0.1)) * x
        for name, index, count in (("subject", subject, subjects), ("item", item, items)):
            sd = sample(f"sd_{name}", dist.HalfNormal(0.5).expand([2]).to_event())
            root = sd[:, None] * sample(f"L_{name}", dist.LKJCholesky(2, 2.0))
            effect = standard(f"z_{name}", count, 2) @ root.T
            mean = mean + effect[index, 0] + effect[index, 1] * x
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(1.0))), obs=y)

    def truth():
        fixed = np.c_[np.ones_like(x), x]
        varying = [np.eye(n)[k][:, :, None] * fixed[:, None] for k, n in ((subject, subjects), (item, items))]
        log_p = oracles.linear_gaussian(np.hstack([fixed, *(part.reshape(len(x), -1) for part in varying)]), y - 6)

        # An SD is |p|, weighted by a ramp whose two signs add to one: that avoids the long tail of its log.
        def log_f(p):
            r, sd = np.tanh(p[5:]), np.abs(p[:4]).reshape(2, 2)
            factors = [sd[k][:, None] * [[1, 0], [r[k], np.sqrt(1 - r[k] ** 2)]] for k in range(2)]
            roots = np.diag([1.5, 0.1]), np.kron(np.eye(subjects), factors[0]), np.kron(np.eye(items), factors[1])
            prior = stats.halfnorm.logpdf(sd, scale=0.5).sum() - np.logaddexp(0, -p[:4] / 0.01).sum()
            prior += log_half_normal(p[4], 1) + np.sum(np.log(0.75) + 2 * np.log1p(-(r**2)))
            return prior + log_p(linalg.block_diag(*roots), np.exp(p[4]))

        return integrate(log_f, np.r_[0.35, 0.08, 0.15, 0.05, np.log(0.4), 0, 0], 8192)

    return model, (subject, item, x, y), truth


def nested(seed, schools=60, classes=8, pupils=5):
    """Pupils in classes in schools."""
    rng = np.random.default_rng(seed)
    y = 1 + 0.6 * rng.normal(size=(schools, 1, 1)) + 0.5 * rng.normal(size=(schools, classes, 1))
    y = y + rng.normal(size=(schools, classes, pupils))
    room = np.repeat(np.arange(schools * classes), pupils)

    def model(room, school, y):
        sd = sample("sd", dist.HalfNormal(1.0).expand([3]).to_event())
        effects = sd[0] * standard("school", schools)[school] + sd[1] * standard("room", schools * classes)[room]
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 2)) + effects, sd[2]), obs=y)

    def truth():
        levels = [y, y.mean(2, keepdims=True), y.mean((1, 2), keepdims=True), y.mean(), 0]
        squares = [y.size * np.mean((fine - coarse) ** 2) for fine, coarse in zip(levels, levels[1:], strict=False)]
        counts = [schools * classes * (pupils - 1), schools * (classes - 1), schools - 1, 1]

        def log_f(p):
            v = np.exp(2 * p)
            eigenvalues = np.cumsum([v[2], pupils * v[1], pupils * classes * v[0], 4 * y.size])
            return log_half_normal(p, 1) - np.sum(counts * np.log(2 * np.pi * eigenvalues) + squares / eigenvalues) / 2

        return integrate(log_f, np.log([0.6, 0.5, 1]))

    return model, (room, room // classes, y.ravel()), truth


def walk(seed, steps=600):
    """Counts on a centred random walk. A long walk is folded back, to stay on the oracle's grid."""
    rng = np.random.default_rng(seed)
    level = np.cumsum(0.12 * rng.normal(size=steps))
    y = rng.poisson(np.exp(1.5 + (level - level.mean() if steps <= 600 else 2 * np.sin(level / 2))))

    def model(y):
        level = sample("level", dist.GaussianRandomWalk(sample("sd", dist.HalfNormal(0.3)), steps))
        sample("y", dist.Poisson(jnp.exp(1.5 + level)), obs=y)

    def truth():
        sds = np.arange(0.022, 0.25, 0.003)
        totals = oracles.poisson_walk(y, 1.5, sds) + stats.halfnorm.logpdf(sds, scale=0.3)
        assert max(totals[0], totals[-1]) < totals.max() - 6, "the grid of SDs is too narrow"
        return logsumexp(totals) + np.log(sds[1] - sds[0])

    return model, (y,), truth


def horseshoe(seed, rows=200, columns=100):
    """A horseshoe regression whose design is orthogonal, which only the oracle knows."""
    rng = np.random.default_rng(seed)
    design = np.linalg.qr(rng.normal(size=(rows, columns)))[0]
    y = design[:, :6] @ np.array([5, -4, 4, 3, -3, 2.0]) + rng.normal(size=rows)

    def model(design, y):
        scale = sample("tau", dist.HalfCauchy(0.3)) * sample("lam", dist.HalfCauchy(1.0).expand([columns]).to_event())
        mean = design @ (scale * standard("z", columns))
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2.0))), obs=y)

    def truth():
        b, u = design.T @ y, np.linspace(-16, 16, 161)
        weight = (u[1] - u[0]) / np.pi / np.cosh(u)

        def log_f(p):
            tau, sigma = np.exp(p)
            each = stats.norm.pdf(b[:, None], 0, np.hypot(sigma, tau * np.exp(u))) @ weight
            rest = -(rows - columns) * np.log(sigma * np.sqrt(2 * np.pi)) - (y @ y - b @ b) / (2 * sigma**2)
            prior = stats.halfcauchy.logpdf(tau, scale=0.3) + p[0] + log_half_normal(p[1], 2)
            return np.log(each).sum() + rest + prior

        return integrate(log_f, np.array([-1.5, 0]), 2048)

    return model, (design, y), truth


def ar_state(seed, steps=400):
    """A non-centred AR(1) state, seen with noise."""
    rng = np.random.default_rng(seed)
    state = np.zeros(steps + 1)
    for t in range(steps):
        state[t + 1] = 0.9 * state[t] + 0.4 * rng.normal()
    y = 0.5 + state[1:] + rng.normal(size=steps)

    def model(y):
        persistence, sd = sample("phi", dist.Uniform(-1, 1)), sample("sd", dist.HalfNormal(1.0).expand([2]).to_event())
        _, state = jax.lax.scan(lambda last, step: (persistence * last + step,) * 2, 0.0, sd[0] * standard("z", steps))
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 2)) + state, sd[1]), obs=y)

    def truth():
        def log_f(p):
            prior = log_half_normal(p[1:], 1) + np.log((1 - np.tanh(p[0]) ** 2) / 2)
            return prior + oracles.kalman(y, 4, np.tanh(p[0]), *np.exp(p[1:]))

        return integrate(log_f, np.array([1.5, -0.9, 0]), 1024)

    return model, (y,), truth


def logistic_crossed(seed, subjects=50, items=24):
    """Right or wrong answers, with non-centred intercepts for subjects and items."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    x = rng.normal(size=len(item))
    y = rng.binomial(1, expit(0.5 + 0.4 * x + rng.normal(size=subjects)[subject] + 0.6 * rng.normal(size=items)[item]))

    def model(subject, item, x, y):
        sd, b = sample("sd", dist.HalfNormal(1.0).expand([2]).to_event()), standard("b", 2)
        effects = sd[0] * standard("subject", subjects)[subject] + sd[1] * standard("item", items)[item]
        sample("y", dist.Bernoulli(logits=b[0] + b[1] * x + effects), obs=y)

    def truth():
        design = np.c_[np.ones_like(x), x, np.eye(subjects)[subject], np.eye(items)[item]]
        log_p, counts = oracles.latent_gaussian(oracles.bernoulli, design, y), [2, subjects, items]
        return integrate(
            lambda p: log_half_normal(p, 1) + log_p(np.diag(np.repeat([1, *np.exp(p)], counts))), [0, -0.5], 1024
        )

    return model, (subject, item, x, y), truth


def radiata(seed):
    """The strength of pine boards (Williams 1959), with the closed form of Friel and Wyse (2012)."""
    data = public_data("radiata")

    def model(x, y):
        tau = sample("tau", dist.Gamma(3.0, 180_000.0))
        a = sample("a", dist.Normal(3000.0, (0.06 * tau) ** -0.5))
        b = sample("b", dist.Normal(185.0, (6 * tau) ** -0.5))
        sample("y", dist.Normal(a + b * x, tau**-0.5), obs=y)

    return model, ((data.x - data.x.mean()).to_numpy(), data.y.to_numpy(float)), lambda: -310.1283


MODELS = (crossed, nested, walk, horseshoe, ar_state, logistic_crossed, radiata)
