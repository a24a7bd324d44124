"""Batches of a hierarchical model whose groups nobody declares: Poisson counts with normal effects.

Run `python -m benchmarks.batches`.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import numpy as jnp
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxbridge as jb
from benchmarks.jobs import peak_mb

_VISITS, _MOST_COUNT = 3, 400  # observations of each group; and the largest total that the table holds
_MU, _SD, _EFFECT = np.linspace(0, 2, 201), np.linspace(0.2, 1, 161), np.linspace(-4, 6, 801)


def model(counts):
    mu, sd = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("sd", dist.HalfNormal(1.0))
    with numpyro.plate("groups", len(counts)):
        effect = numpyro.sample("effect", dist.Normal(mu, sd))
    numpyro.sample("counts", dist.Poisson(jnp.exp(effect)[:, None]), obs=counts)


def poisson_sets(count, groups=600, draws=1000):
    """The data sets with two chains of exact draws each, and their log Z by quadrature."""
    random, step = np.random.default_rng(0), _EFFECT[1] - _EFFECT[0]
    kernel = stats.poisson.pmf(np.arange(_MOST_COUNT)[:, None], _VISITS * np.exp(_EFFECT))
    table = np.log(step * stats.norm.pdf(_EFFECT, _MU[:, None, None], _SD[:, None]) @ kernel.T + 1e-300)
    prior = (
        stats.norm.logpdf(_MU, 0, 2)[:, None] + stats.halfnorm.logpdf(_SD) + np.log(np.diff(_MU)[0] * np.diff(_SD)[0])
    )
    counts = random.poisson(np.exp(random.normal(1, 0.5, (count, groups, 1))), (count, groups, _VISITS))
    stored = {
        name: np.empty((count, 2, draws, *shape), np.float32)
        for name, shape in (("mu", ()), ("sd", ()), ("effect", (groups,)))
    }
    truth = np.empty(count)
    for member, own in enumerate(counts):
        totals = own.sum(1)
        joint = prior + table @ np.bincount(totals, minlength=_MOST_COUNT)
        truth[member] = special.logsumexp(joint) + stats.multinomial.logpmf(own, totals, [1 / _VISITS] * _VISITS).sum()
        cells = np.unravel_index(random.choice(joint.size, (2, draws), p=special.softmax(joint).ravel()), joint.shape)
        mu, sd = (
            axis[cell] + np.diff(axis)[0] * random.uniform(-0.5, 0.5, cell.shape)
            for axis, cell in zip((_MU, _SD), cells, strict=True)
        )
        stored["mu"][member], stored["sd"][member] = mu, sd
        stored["effect"][member] = _effects(random, totals, mu[..., None], sd[..., None])
    return {"counts": counts, "draws": stored}, truth


def _effects(random, totals, mu, sd):
    """Exactly, by rejection: the Poisson term is concave, so its tangent near the mode bounds it."""
    mode = np.log((totals + 0.5) / _VISITS) + 0 * mu
    for _ in range(3):
        mode += (totals - _VISITS * np.exp(mode) - (mode - mu) / sd**2) / (_VISITS * np.exp(mode) + sd**-2)
    rate = _VISITS * np.exp(mode)
    centre, sd, found = mu + sd**2 * (totals - rate), sd + 0 * mode, np.empty(mode.size)
    left = np.arange(mode.size)
    while left.size:
        offer = random.normal(centre.flat[left], sd.flat[left])
        gap = offer - mode.flat[left]
        taken = random.exponential(size=left.size) > rate.flat[left] * (np.expm1(gap) - gap)
        found[left[taken]], left = offer[taken], left[~taken]
    return found.reshape(mode.shape)


def with_stored_draws(key, member):
    return jb.Posterior.from_numpyro(model, member["draws"], model_args=(member["counts"],))


def with_nuts(key, member):
    mcmc = MCMC(
        NUTS(model), num_warmup=500, num_samples=1000, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(key, member["counts"])
    return mcmc


def report(label, make_posterior, data, truth, **options):
    found = jb.bridge_batch(jax.random.key(0), make_posterior, data, **options)
    errors = np.abs(found.log_ml - truth) / found.mcse
    figures = f"{found.mcse.max():.3f} | {errors.max():.1f} | {np.sum(errors <= 1.96)} | {peak_mb():.0f}"
    print(f"| {label} | {len(truth)} | {found.method} | {found.reliable.sum()} | {figures} |", flush=True)


if __name__ == "__main__":
    # All the draws are made first, so that the peak memory shows only what a larger batch adds.
    data, truth = poisson_sets(200, draws=500)
    print("| draws | sets | method | reliable | largest mcse | worst, in errors | covered | peak MB so far |")
    for count in (20, 200):
        some = jax.tree.map(lambda x, count=count: x[:count], data)
        report("stored", with_stored_draws, some, truth[:count], target_mcse=0.05)
    report("NUTS inside", with_nuts, {"counts": data["counts"][:8]}, truth[:8])
