"""A real brms fit of crossed random effects, through our R function, beside `bridge_sampler`.

usage: python -m benchmarks.brms [--folder DIR] [--repetitions N]

It needs Rscript with brms, and the stan extra. A folder that is named keeps the fit for the next run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

_ROOT = Path(__file__).parents[1]
_SUBJECTS, _ITEMS = 20, 12
_IMPORTANCE_DRAWS = 4000


def simulate() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    subject, item = np.indices((_SUBJECTS, _ITEMS)).reshape(2, -1)
    x = rng.normal(1, 1, subject.size)
    effects = rng.normal(0, [0.8, 0.4], (_SUBJECTS, 2))[subject] + rng.normal(0, [0.5, 0.3], (_ITEMS, 2))[item]
    y = 1 + effects[:, 0] + (0.5 + effects[:, 1]) * x + rng.normal(size=x.size)
    return pd.DataFrame({"y": y, "x": x, "subject": subject, "item": item})


def reference(trials: pd.DataFrame) -> tuple[float, float]:
    """log Z and its error, with neither Stan nor its draws.

    All normal effects integrate in closed form. The five scales and two correlations are importance sampled.
    """
    y, x = trials.y.to_numpy(), trials.x.to_numpy()
    columns = [np.ones_like(x), x - x.mean()]  # brms gives the prior to the intercept of centred predictors
    for group in (trials.subject, trials.item):
        columns += [(group == level).to_numpy() * slope for level in range(group.max() + 1) for slope in (1, x)]
    design = np.column_stack(columns)
    gram, projected = design.T @ design, design.T @ y

    def log_joint(free: np.ndarray) -> float:
        scales, correlations = np.exp(free[:5]), np.tanh(free[5:])
        factors = [np.diag([5.0, 1.0])]
        for count, pair, r in zip((_SUBJECTS, _ITEMS), scales[1:].reshape(2, 2), correlations, strict=True):
            factors.append(np.kron(np.eye(count), pair[:, None] * [[1, 0], [r, np.sqrt(1 - r**2)]]))
        factor = linalg.block_diag(*factors) / scales[0]
        root = np.linalg.cholesky(np.eye(len(gram)) + factor.T @ gram @ factor)
        explained = linalg.solve_triangular(root, factor.T @ projected, lower=True)
        squares = (y @ y - explained @ explained) / scales[0] ** 2
        likelihood = -(squares + len(y) * np.log(2 * np.pi * scales[0] ** 2)) / 2 - np.log(np.diag(root)).sum()
        half_t = stats.t.logpdf(scales, 3, 0, 2.5) + np.log(2 * scales)
        uniform = np.log(0.5) - 2 * np.log(np.cosh(free[5:]))
        return likelihood + half_t.sum() + uniform.sum()

    found = optimize.minimize(lambda free: -log_joint(free), np.zeros(7))
    mean, covariance, rng = found.x, found.hess_inv, np.random.default_rng(1)
    for count in (_IMPORTANCE_DRAWS // 4, _IMPORTANCE_DRAWS // 2, 4 * _IMPORTANCE_DRAWS):  # the last is the estimate
        proposal = stats.multivariate_t(mean, covariance, df=5, seed=rng)
        points = proposal.rvs(count)
        log_weights = np.array([log_joint(point) for point in points]) - proposal.logpdf(points)
        weights = special.softmax(log_weights)
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    return special.logsumexp(log_weights) - np.log(count), weights.std() * np.sqrt(count)


def runs_in_r(folder: Path, repetitions: int) -> pd.DataFrame:
    """Of `bridge_sampler` and of our R function, whose time includes the start of Python."""
    simulate().to_csv(folder / "trials.csv", index=False)
    script, environment = _ROOT / "benchmarks" / "peers" / "brms.R", os.environ | {"PYTHONPATH": str(_ROOT)}
    subprocess.run(["Rscript", script, str(repetitions), sys.executable], cwd=folder, env=environment, check=True)
    return pd.read_csv(folder / "runs.csv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--repetitions", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        runs = runs_in_r(folder, arguments.repetitions)
    truth, error = reference(simulate())
    print(f"The reference is {truth:.3f} ± {error:.3f}. Means of {arguments.repetitions} runs on the same draws:\n")
    print("| | log Z | reported error | root mean square error | seconds |\n|---|---|---|---|---|")
    for name, table in runs.groupby("tool"):
        mean, actual = table.mean(numeric_only=True), np.sqrt(np.mean((table.log_ml - truth) ** 2))
        print(f"| {name} | {mean.log_ml:.3f} | {mean.error:.3f} | {actual:.3f} | {mean.seconds:.1f} |")


if __name__ == "__main__":
    main()
