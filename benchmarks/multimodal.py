"""Models with several modes and a log Z that needs no MCMC, for the study of modes and for the tests."""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import jaxbridge as jb

PRIOR_SD = 10.0  # of the means of components and states


@dataclasses.dataclass(frozen=True)
class Case:
    model: Callable[..., None]
    args: tuple
    log_z: float

    def posterior(self, draws, **options) -> jb.Posterior:
        return jb.Posterior.from_numpyro(self.model, draws, model_args=self.args, **options)


def mixture_model(y, prior_means):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(len(prior_means))))
    means = numpyro.sample("means", dist.Normal(prior_means, PRIOR_SD).to_event())
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 1.0)), obs=y)


def _log_dirichlet(counts: np.ndarray) -> np.ndarray:
    """The probability of one sequence with these counts (last axis), under a uniform prior on the shares."""
    size = counts.shape[-1]
    return special.gammaln(size) + special.gammaln(counts + 1).sum(-1) - special.gammaln(counts.sum(-1) + size)


def _log_given_labels(y: np.ndarray, members: np.ndarray, prior_means: np.ndarray) -> np.ndarray:
    """log p(y | labels) with the means integrated out. `members` is one-hot, shaped (labelling, row, label)."""
    gaps = members * (y[:, None] - prior_means)
    widening = 1 + PRIOR_SD**2 * members.sum(1)
    squares = (gaps**2).sum(1) - PRIOR_SD**2 * gaps.sum(1) ** 2 / widening
    return -(squares + np.log(widening)).sum(-1) / 2 - len(y) * np.log(2 * np.pi) / 2


def _mixture_case(y: np.ndarray, labellings: np.ndarray, prior_means: np.ndarray, copies: float = 1) -> Case:
    members = np.eye(len(prior_means))[labellings]
    each = _log_given_labels(y, members, prior_means) + _log_dirichlet(members.sum(1))
    return Case(mixture_model, (y, prior_means), special.logsumexp(each) + np.log(copies))


def _separated_data(components: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    labels = random.integers(components, size=rows)
    return 14.0 * (labels - (components - 1) / 2) + random.normal(size=rows), labels


def separated_mixture(components: int, prior_means=None, rows: int = 150) -> Case:
    """Clusters 14 SDs apart: only the true partition counts, once for each way to label it."""
    y, labels = _separated_data(components, rows)
    if prior_means is None:
        return _mixture_case(y, labels[None], np.zeros(components), special.factorial(components))
    orders = np.array(list(itertools.permutations(range(components))))
    return _mixture_case(y, orders[:, labels], np.asarray(prior_means, float))


def separated_draws(components: int, orders, length: int = 1000, rows: int = 150) -> dict[str, np.ndarray]:
    """Exact draws of `separated_mixture` with prior means of zero: a chain for each order of the labels."""
    y, labels = _separated_data(components, rows)
    random, counts = np.random.default_rng(1), np.bincount(labels)
    precision = counts + PRIOR_SD**-2
    weights = random.dirichlet(counts + 1, (len(orders), length))
    means = random.normal(np.bincount(labels, y) / precision, precision**-0.5, weights.shape)
    order = np.asarray(orders)[:, None]
    return {"weights": np.take_along_axis(weights, order, -1), "means": np.take_along_axis(means, order, -1)}


def _all_labellings(labels: int, rows: int) -> np.ndarray:
    return np.array(list(itertools.product(range(labels), repeat=rows)))


def overlapping_mixture(components: int = 3) -> Case:
    """So few rows, and so close, that the chains switch labels. The sum is over every allocation."""
    y = np.array([-2.1, -1.6, -1.2, -0.9, -0.3, 0.4, 1.1, 1.5, 1.9, 2.6])
    return _mixture_case(y, _all_labellings(components, len(y)), np.zeros(components))


def markov_model(y):
    moves = numpyro.sample("moves", dist.Dirichlet(jnp.ones((3, 3))).to_event(1))
    means = numpyro.sample("means", dist.Normal(0, PRIOR_SD).expand([3]).to_event())
    emitted = dist.Normal(means, 1.0).log_prob(y[:, None])

    def forward(before, now):
        return jax.nn.logsumexp(before[:, None] + jnp.log(moves), 0) + now, None

    numpyro.factor("y", jax.nn.logsumexp(jax.lax.scan(forward, emitted[0] - np.log(3), emitted[1:])[0]))


def hidden_markov() -> Case:
    """Three states, with the sum over all 3¹¹ paths."""
    y = np.array([-7.2, -6.1, -7.9, 0.4, -0.8, 0.9, 7.5, 6.3, 7.1, -6.6, -7.4])
    members = np.eye(3)[_all_labellings(3, len(y))]
    moves = np.einsum("pti,ptj->pij", members[:, :-1], members[:, 1:])
    each = _log_given_labels(y, members, np.zeros(3)) + _log_dirichlet(moves).sum(1) - np.log(3)
    return Case(markov_model, (y,), special.logsumexp(each))


def factor_model(y, lean):
    loadings = numpyro.sample("loadings", dist.Normal(lean, 1.0).expand([y.shape[1]]).to_event())
    with numpyro.plate("people", len(y)):
        scores = numpyro.sample("scores", dist.Normal())
        numpyro.sample("y", dist.Normal(scores[:, None] * loadings, 1.0).to_event(1), obs=y)


def one_factor(lean: float = 0.0, people: int = 40) -> Case:
    """Three indicators. The scores integrate out, and the loadings are summed over a grid."""
    random = np.random.default_rng(0)
    y = random.normal(size=(people, 1)) * [1.5, 1.2, 0.9] + random.normal(size=(people, 3))
    axis = np.linspace(-3.5, 3.5, 71)
    grid = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    widening = 1 + (grid**2).sum(1)
    squares = (y**2).sum() - ((grid @ (y.T @ y)) * grid).sum(1) / widening
    likelihood = -(squares + people * np.log(widening) + y.size * np.log(2 * np.pi)) / 2
    log_z = special.logsumexp(likelihood + stats.norm.logpdf(grid, lean).sum(1)) + 3 * np.log(0.1)
    return Case(factor_model, (y, float(lean)), log_z)


def exchange_rate_model(y):
    """Two factors, with loadings that are lower triangular and positive on the diagonal (Lopes and West 2004)."""
    rows, columns = np.tril_indices(6, -1, 2)
    below = numpyro.sample("below", dist.Normal().expand([len(rows)]).to_event())
    diagonal = numpyro.sample("diagonal", dist.HalfNormal().expand([2]).to_event())
    variances = numpyro.sample("variances", dist.InverseGamma(1.1, 0.05).expand([6]).to_event())
    loadings = jnp.zeros((6, 2)).at[rows, columns].set(below) + jnp.eye(6, 2) * diagonal
    covariance = loadings @ loadings.T + jnp.diag(variances)
    numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(6), covariance), obs=y)


def exchange_rates(path) -> Case:
    """West and Harrison's data. The second factor's loadings have a mode of either sign.

    Gronau, Singmann and Wagenmakers (2020) give -903.452, which is the mass of the positive one alone.
    """
    return Case(exchange_rate_model, (np.loadtxt(path, delimiter=",", skiprows=1),), np.logaddexp(-903.452, -904.749))


def two_normals_density(x, centres, scales, log_weights):
    each = jax.scipy.stats.norm.logpdf(x, centres, scales).sum(1) + log_weights
    return jax.nn.logsumexp(each) + jax.scipy.stats.norm.logpdf(x, 0, 5.0).sum()


@dataclasses.dataclass(frozen=True)
class TwoModes:
    """A likelihood of two normal bumps under a Normal(0, 5) prior, from which their centres are drawn."""

    args: tuple
    means: np.ndarray
    sds: np.ndarray
    log_z: float

    def posterior(self, chains=(0, 0, 0, 0), seed: int = 0, **options) -> jb.Posterior:
        """Exact draws, with each chain in the given mode."""
        noise = np.random.default_rng(seed).normal(size=(len(chains), 1000, self.means.shape[1]))
        draws = self.means[list(chains), None] + self.sds[list(chains), None] * noise
        return jb.Posterior(two_normals_density, draws, args=self.args, **options)


def two_modes(size: int, seed: int, shares=(0.2, 0.8), narrowing: float = 1.0) -> TwoModes:
    """Each SD of each bump is drawn from 0.2 to 0.6; `narrowing` multiplies those of the second."""
    random = np.random.default_rng([size, seed])
    while np.linalg.norm(np.subtract(*(centres := random.normal(0, 5, (2, size))))) < 6:
        continue
    scales = random.uniform(0.2, 0.6, (2, size)) * [[1], [narrowing]]
    log_weights = np.log(shares) - stats.norm.logpdf(centres, 0, np.hypot(5, scales)).sum(1)
    variance = 1 / (scales**-2 + 5.0**-2)
    return TwoModes((centres, scales, log_weights), variance * centres / scales**2, np.sqrt(variance), 0.0)
