"""The half of the everyday models that no default was tuned on. Keep it so: tune on the other half."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from scipy import interpolate, linalg
from scipy.special import expit

from benchmarks.everyday import oracles
from benchmarks.everyday.oracles import integrate, log_half_normal
from benchmarks.everyday.tuned import public_data, standard


def count_crossed(seed, sites=45, years=20):
    """Birds counted at sites over years, with centred effects for both."""
    rng = np.random.default_rng(seed)
    site, year = np.divmod(np.arange(sites * years), years)
    y = rng.poisson(np.exp(0.8 + 0.7 * rng.normal(size=sites)[site] + 0.3 * rng.normal(size=years)[year]))

    def model(site, year, y):
        sd_site, sd_year = sample("sd_site", dist.HalfNormal(1.0)), sample("sd_year", dist.HalfNormal(1.0))
        with numpyro.plate("sites", sites):
            by_site = sample("by_site", dist.Normal(0, sd_site))
        with numpyro.plate("years", years):
            by_year = sample("by_year", dist.Normal(0, sd_year))
        sample("y", dist.Poisson(jnp.exp(sample("a", dist.Normal()) + by_site[site] + by_year[year])), obs=y)

    def truth():
        design = np.c_[np.ones(len(y)), np.eye(sites)[site], np.eye(years)[year]]
        log_p, counts = oracles.latent_gaussian(oracles.poisson, design, y), [1, sites, years]
        return integrate(
            lambda p: log_half_normal(p, 1) + log_p(np.diag(np.repeat([1, *np.exp(p)], counts))), [-0.4, -1.2], 1024
        )

    return model, (site, year, y), truth


def spline(seed, rows=200, knots=30):
    """A penalised spline: a non-centred random walk over the weights of cubic B-splines."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(size=rows))
    y = np.sin(9 * x) + x + 0.5 * rng.normal(size=rows)
    basis = interpolate.BSpline.design_matrix(x, np.r_[0, 0, 0, np.linspace(0, 1, knots - 2), 1, 1, 1], 3).toarray()

    def model(basis, y):
        weights = jnp.cumsum(sample("tau", dist.HalfNormal(1.0)) * standard("z", knots))
        sample(
            "y", dist.Normal(sample("a", dist.Normal()) + basis @ weights, sample("sigma", dist.HalfNormal())), obs=y
        )

    def truth():
        log_p = oracles.linear_gaussian(np.c_[np.ones(rows), basis @ np.tri(knots)], y)
        return integrate(
            lambda p: log_half_normal(p, 1) + log_p(np.diag([1, *[np.exp(p[0])] * knots]), np.exp(p[1])), [-1.2, -0.7]
        )

    return model, (basis, y), truth


def gaussian_process(seed, rows=40):
    """Counts on a non-centred Gaussian process whose amplitude and length scale are unknown."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 10, rows)
    distance, y = np.abs(x[:, None] - x), rng.poisson(np.exp(1 + np.sin(x)))

    def model(distance, y):
        amplitude, length = sample("amplitude", dist.HalfNormal(1.0)), sample("length", dist.LogNormal(0.5, 0.5))
        field = amplitude * jnp.linalg.cholesky(jnp.exp(-distance / length)) @ standard("z", rows)
        sample("y", dist.Poisson(jnp.exp(sample("a", dist.Normal()) + field)), obs=y)

    def truth():
        log_p = oracles.latent_gaussian(oracles.poisson, np.c_[np.ones(rows), np.eye(rows)], y, 256)

        def log_f(p):
            root = np.exp(p[0]) * np.linalg.cholesky(np.exp(-distance / np.exp(p[1])) + 1e-12 * np.eye(rows))
            prior = log_half_normal(p[0], 1) - 2 * (p[1] - 0.5) ** 2 - np.log(np.pi / 2) / 2
            return prior + log_p(linalg.block_diag(1, root))

        return integrate(log_f, [-0.3, 0.5], 2048)

    return model, (distance, y), truth


def spatial_field(seed, side=14):
    """Counts on a centred, conditionally autoregressive field over a square of cells."""
    rng = np.random.default_rng(seed)
    cells = np.arange(side * side).reshape(side, side)
    first, second = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()], np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    differences = np.eye(side * side)[first] - np.eye(side * side)[second]
    precision = differences.T @ differences + 0.2 * np.eye(side * side)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    y = rng.poisson(np.exp(2 + 0.8 * root @ rng.normal(size=side * side)))

    def model(y):
        sd = sample("sd", dist.HalfNormal(1.0))
        field = sample("field", dist.MultivariateNormal(jnp.zeros(side * side), scale_tril=sd * root))
        sample("y", dist.Poisson(jnp.exp(sample("a", dist.Normal(0, 2)) + field)), obs=y)

    def truth():
        log_p = oracles.latent_gaussian(oracles.poisson, np.c_[np.ones(len(y)), np.eye(len(y))], y, 512)
        return integrate(
            lambda p: log_half_normal(p, 1) + log_p(linalg.block_diag(2, np.exp(p[0]) * root)), [-0.2], 512
        )

    return model, (y,), truth


def item_response(seed, people=150, items=16):
    """A Rasch model with centred abilities."""
    rng = np.random.default_rng(seed)
    y = rng.binomial(1, expit(1.2 * rng.normal(size=(people, 1)) - rng.normal(size=items)))

    def model(y):
        ability = sample("ability", dist.Normal(0, sample("sd", dist.HalfNormal(2.0))).expand([people]).to_event())
        difficulty = sample("difficulty", dist.Normal(0, 1.5).expand([items]).to_event())
        sample("y", dist.Bernoulli(logits=ability[:, None] - difficulty), obs=y)

    def truth():
        person, item = np.divmod(np.arange(y.size), items)
        design = np.c_[np.eye(people)[person], -np.eye(items)[item]]
        log_p = oracles.latent_gaussian(oracles.bernoulli, design, y.ravel(), 256)
        return integrate(
            lambda p: log_half_normal(p, 2) + log_p(np.diag([*[np.exp(p[0])] * people, *[1.5] * items])), [0.2], 512
        )

    return model, (y,), truth


def varying_slopes(seed, counties=70, houses=800):
    """One level of groups of very unequal size, each with a non-centred intercept and slope."""
    rng = np.random.default_rng(seed)
    county, x = rng.choice(counties, houses, p=rng.dirichlet(np.ones(counties))), rng.binomial(1, 0.3, houses)
    y = 1.5 + 0.35 * rng.normal(size=counties)[county] + (0.3 * rng.normal(size=counties)[county] - 0.6) * x
    y = y + 0.7 * rng.normal(size=houses)

    def model(county, x, y):
        mean, sd = 2 * standard("mean", 2), sample("sd", dist.HalfNormal(1.0).expand([3]).to_event())
        effects = mean + sd[:2] * standard("z", counties, 2)
        sample("y", dist.Normal(effects[county, 0] + effects[county, 1] * x, sd[2]), obs=y)

    def truth():
        member = np.eye(counties)[county]
        log_p = oracles.linear_gaussian(np.c_[np.ones(houses), x, member, member * x[:, None]], y)

        def log_f(p):
            root = np.diag(np.repeat([2, *np.exp(p[:2])], [2, counties, counties]))
            return log_half_normal(p, 1) + log_p(root, np.exp(p[2]))

        return integrate(log_f, [-1, -1.2, -0.4])

    return model, (county, x, y), truth


def pima(seed):
    """Diabetes among Pima women (Smith et al. 1988). Its published value, -257.235, is too coarse for a test."""
    data = public_data("pima")
    predictors = data[["npreg", "glu", "bmi", "ped"]]
    design, y = np.c_[np.ones(len(data)), (predictors - predictors.mean()) / predictors.std()], data.type.to_numpy()

    def model(design, y):
        sample("y", dist.Bernoulli(logits=design @ sample("b", dist.Normal(0, 10).expand([5]).to_event())), obs=y)

    def truth():
        log_p = oracles.latent_gaussian(oracles.bernoulli, design, y, 20_000)
        return np.mean([log_p(10 * np.eye(5)) for _ in range(20)])

    return model, (design, y), truth


MODELS = (count_crossed, spline, gaussian_process, spatial_field, item_response, varying_slopes, pima)
