"""The four hard targets of Jia and Seljak (2020), estimated with `method="flow"`.

Run `python -m benchmarks.hard_targets`. Each prior is the normalised uniform on a box, and the draws are
independent, so the table measures the proposal alone.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy.stats import special_ortho_group

import jaxbridge as jb

CHAINS = 4


@dataclass(frozen=True)
class Target:
    name: str
    log_likelihood: Callable[[jax.Array], jax.Array]
    sample_without_box: Callable[[np.random.Generator, int], np.ndarray]
    high: np.ndarray  # the box is symmetric about zero
    log_z: float
    bayesfast_error: float  # as reported from 12,000 draws

    @property
    def low(self) -> np.ndarray:
        return -self.high

    def log_density(self, params: dict[str, jax.Array]) -> jax.Array:
        return self.log_likelihood(params["x"]) - float(np.log(self.high - self.low).sum())

    def sample(self, seed: int, count: int) -> np.ndarray:
        """Independent posterior draws, shaped (count, D)."""
        rng = np.random.default_rng(seed)
        kept = np.empty((0, self.high.size))
        while len(kept) < count:
            draws = self.sample_without_box(rng, count)
            kept = np.concatenate([kept, draws[(np.abs(draws) < self.high).all(axis=1)]])
        return kept[:count]


def funnel() -> Target:
    def log_likelihood(x: jax.Array) -> jax.Array:
        return stats.norm.logpdf(x[0]) + stats.norm.logpdf(x[1:], scale=jnp.exp(x[0] / 2)).sum()

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        x = rng.normal(size=(count, 16))
        x[:, 1:] *= np.exp(x[:, :1] / 2)
        return x

    return Target("funnel", log_likelihood, sample, np.array([4.0] + [30.0] * 15), -63.49467, 0.017)


def banana(rotation_seed: int = 0) -> Target:
    rotation = special_ortho_group.rvs(32, random_state=rotation_seed)

    def log_likelihood(x: jax.Array) -> jax.Array:
        y = jnp.matmul(jnp.asarray(rotation, x.dtype), x, precision="highest")
        return -jnp.sum((y[::2] ** 2 - y[1::2]) ** 2 / 0.01 + (y[::2] - 1) ** 2)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        y = np.empty((count, 32))
        y[:, ::2] = rng.normal(1, np.sqrt(1 / 2), (count, 16))
        y[:, 1::2] = rng.normal(y[:, ::2] ** 2, np.sqrt(0.01 / 2))
        return y @ rotation

    return Target("banana", log_likelihood, sample, np.full(32, 15.0), -127.36400, 0.053)


def cauchy() -> Target:
    def log_likelihood(x: jax.Array) -> jax.Array:
        return jnp.log((stats.cauchy.pdf(x, -5.0) + stats.cauchy.pdf(x, 5.0)) / 2).sum()

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_cauchy((count, 48)) + rng.choice([-5.0, 5.0], (count, 48))

    return Target("cauchy", log_likelihood, sample, np.full(48, 100.0), -254.62655, 0.093)


def ring() -> Target:
    size, cells, reach = 64, 500, 2.5  # beyond `reach` the density is under 1e-15 of its peak

    def log_likelihood(x: jax.Array) -> jax.Array:
        return -jnp.sum((x**2 + jnp.roll(x, 1) ** 2 - 2) ** 2)

    def sample(rng: np.random.Generator, count: int) -> np.ndarray:
        """The signs are free, and the magnitudes are a Markov loop, sampled on a fine grid."""

        def pick(weights: np.ndarray) -> np.ndarray:
            totals = weights.cumsum(axis=1)
            return (totals < rng.random((count, 1)) * totals[:, -1:]).sum(axis=1)

        squares = ((np.arange(cells) + 0.5) * reach / cells) ** 2
        link = np.exp(-((squares[:, None] + squares - 2) ** 2))
        paths = [link]  # paths[k] joins two cells that are k + 1 links apart
        for _ in range(size - 1):
            paths.append(paths[-1] @ link / paths[-1].max())
        chosen = [pick(np.diag(paths.pop())[None])]
        while paths:
            chosen.append(pick(link[chosen[-1]] * paths.pop()[chosen[0]]))
        magnitudes = (np.transpose(chosen) + rng.random((count, size))) * reach / cells
        return magnitudes * rng.choice([-1.0, 1.0], (count, size))

    return Target("ring", log_likelihood, sample, np.full(size, 5.0), -114.49183, 0.065)


def hard_targets(rotation_seed: int = 0) -> dict[str, Target]:
    return {target.name: target for target in (funnel(), banana(rotation_seed), cauchy(), ring())}


def main() -> None:
    names = list(hard_targets())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=names, default=names)
    parser.add_argument("--seed", type=int, default=0, help="also sets the banana's rotation")
    parser.add_argument("--draws", type=int, default=12_000)
    options = parser.parse_args()

    print("| target | log Z | estimate | off by | mcse | bayesfast | reliable | seconds |")
    print("|---|---|---|---|---|---|---|---|")
    for name in options.targets:
        target = hard_targets(options.seed)[name]
        draws = target.sample(options.seed, options.draws // CHAINS * CHAINS)
        posterior = jb.Posterior(
            target.log_density,
            {"x": draws.reshape(CHAINS, -1, target.high.size)},
            support={"x": (target.low, target.high)},
        )
        start = time.perf_counter()
        evidence = jb.bridge_sample(jax.random.key(options.seed), posterior, method="flow")
        log_ml = float(evidence.log_ml)
        print(
            f"| {name}, {target.high.size}-d | {target.log_z:.3f} | {log_ml:.3f} "
            f"| {log_ml - target.log_z:+.4f} | {float(evidence.mcse):.4f} | {target.bayesfast_error} "
            f"| {bool(evidence.reliable)} | {time.perf_counter() - start:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
