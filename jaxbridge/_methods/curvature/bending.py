"""Fitting how the other parameters shift and stretch with the scale parameters.

Each fit uses the scores, so that its noise is in proportion to what the base misses, and vanishes with it.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, optimize

from jaxbridge._methods.curvature.base import Bend, Marginals, features
from jaxbridge._methods.curvature.factor import Factor
from jaxbridge._methods.curvature.hessian import Hessian, Indices, Rows

Coefficients = Float[np.ndarray, "feature parameter"]

MAX_SCALES = 12  # the mean has a term for each pair of them
_DRAWS_PER_FEATURE = 10
_NOTABLE_MISFIT = 0.2  # variance of a score that the Hessian leaves unexplained, in the parameter's own SDs
_STANDS_OUT = 4  # times the misfit of an ordinary parameter, which is better left to the Hessian
_SHAPE_SDS = np.array([np.inf, np.inf, 0.4, 0.2])  # the prior of skew and log tails, which a slow chain cannot measure
_WIDTH_STEPS = 8  # of L-BFGS; the directions that matter converge first, and the rest is mostly noise
_LARGEST_LOG_WIDTH = 20.0
_NEIGHBOURS = 15
_NOISE_ALLOWANCE = 1.5  # for correlation between draws, in judging how much of a coefficient is noise


def choose_scales(y: Rows, scores: Rows, hessian: Hessian) -> Int[np.ndarray, " scale"]:
    """The few parameters whose score is furthest from linear."""
    misfit = (scores + hessian.times(y - y.mean(0))).var(0) * y.var(0)
    affordable = int(np.sqrt(2 * len(y) / _DRAWS_PER_FEATURE)) - 1
    ranked = np.argsort(-misfit)
    ordinary = misfit[ranked[min(2 * MAX_SCALES, 2 * len(ranked) // 3)]]
    worst = ranked[: max(min(MAX_SCALES, affordable), 0)]
    return np.sort(worst[misfit[worst] > max(_NOTABLE_MISFIT, _STANDS_OUT * ordinary)])


def fit_marginals(values: Float[np.ndarray, "draw scale"], effective: Float[np.ndarray, " scale"]) -> Marginals:
    """By maximum likelihood, for standardised `values` that are worth `effective` independent draws."""

    def of(p: np.ndarray) -> Marginals:
        return Marginals(p[0], np.exp(p[1]), p[2], np.exp(p[3]))

    def fit(column: np.ndarray, count: float) -> np.ndarray:
        def loss(p: np.ndarray) -> float:
            t = of(p).normals(column)
            return np.mean(t**2 / 2 + of(p).log_slopes(t)) + np.sum((p / _SHAPE_SDS) ** 2) / (2 * count)

        # Lighter tails than a normal's would leave the posterior's uncovered.
        bounds = [(-3, 3), (-3, 1), (-1.5, 1.5), (-0.1, 1)]
        return optimize.minimize(loss, np.zeros(4), method="L-BFGS-B", bounds=bounds, tol=1e-5).x

    found = [fit(column.astype(float), count) for column, count in zip(values.T, effective, strict=True)]
    return of(np.reshape(found, (-1, 4)).T.astype(values.dtype))


def _site_means(values: Coefficients, sites: Indices) -> Coefficients:
    return (np.stack([np.bincount(sites, row) for row in values]) / np.maximum(np.bincount(sites), 1))[:, sites]


def _kept_share(coefficients: Coefficients, noise: Coefficients, sites: Indices) -> Coefficients:
    """For each feature and site, the share of the coefficients that is not noise (James and Stein)."""
    signal = _site_means(coefficients**2 / (_NOISE_ALLOWANCE * noise + 1e-30), sites)
    return 1 - 1 / np.maximum(signal, 1)


@dataclasses.dataclass
class Conditional:
    """The standardised draws `y` with their scores, both zero at the scale parameters, whose normals are `t`."""

    y: Rows
    scores: Rows
    t: Float[np.ndarray, "draw scale"]
    sites: Indices

    def __post_init__(self) -> None:
        self.features = features(self.t)
        count = len(self.y)
        # A ridge keeps the features independent where a scale parameter takes few distinct values.
        gram = self.features.T.astype(float) @ self.features / count + 1e-4 * np.eye(self.features.shape[1])
        self.to_raw = np.linalg.inv(np.linalg.cholesky(gram)).T.astype(self.y.dtype)
        self.orthonormal = self.features @ self.to_raw

    def straightened(self, bend: Bend) -> tuple[Rows, Rows, Rows]:
        """The draws and scores with the bend undone, and the widths that it had."""
        shift, log_width, _ = bend.given(self.t)
        width = np.exp(log_width)
        return (self.y - shift) / width, self.scores * width, width

    def with_shift(self, bend: Bend, factor: Factor | None) -> Bend:
        """A draw plus the covariance times its score is the conditional mean. With no factor, the draw must do."""
        means = self.y
        if factor is not None:
            _, scores, width = self.straightened(bend)
            means = self.y + width * factor.colour(factor.whiten_score(scores))
        coefficients = self.orthonormal.T @ means / len(means)
        noise = (self.orthonormal**2).T @ (means - self.orthonormal @ coefficients) ** 2 / len(means) ** 2
        coefficients[1:] *= _kept_share(coefficients, noise, self.sites)[1:]
        return dataclasses.replace(bend, shift=self.to_raw @ coefficients * (1 - bend.selector.sum(0)))

    def with_widths(self, bend: Bend, factor: Factor) -> Bend:
        """Minimise the Fisher divergence. A site's parameters start out stretching alike, and part where they must."""
        count, dtype = len(bend.log_width), self.y.dtype
        basis, (start_v, start_scores, _) = self.orthonormal[:, :count], self.straightened(bend)
        stiffness = 2 + 2 * start_v.var(0) * start_scores.var(0)
        members = np.maximum(np.bincount(self.sites), 1)[self.sites]

        def change(p: np.ndarray) -> Coefficients:
            alone, together = p.reshape(2, count, -1)
            return alone / np.sqrt(stiffness) + _site_means(together, self.sites) / 2

        def slopes(coefficients: Coefficients) -> tuple[float, Rows]:
            width = np.exp(np.clip(basis @ coefficients.astype(dtype), -_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH))
            v, scores = start_v / width, start_scores * width
            misfit = factor.whiten(v) + factor.whiten_score(scores)
            value = np.square(misfit).sum(dtype=float) / (2 * len(v))
            return value, scores * factor.colour(misfit) - v * factor.colour_score(misfit)

        def loss(p: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = slopes(change(p))
            gradient = basis.T @ slope / len(slope)
            return value, np.append(gradient / np.sqrt(stiffness), _site_means(gradient, self.sites) / 2)

        options = {"maxfun": _WIDTH_STEPS + 2, "maxiter": _WIDTH_STEPS, "maxcor": 5}
        found = change(
            optimize.minimize(loss, np.zeros(2 * count * len(members)), jac=True, method="L-BFGS-B", options=options).x
        )
        noise = (basis**2).T @ slopes(found)[1] ** 2 / (len(basis) * stiffness) ** 2
        total = found + np.linalg.solve(self.to_raw[:count, :count], bend.log_width)
        common = _site_means(total, self.sites)
        total = common + (total - common) * _kept_share(total - common, noise, self.sites)
        log_width = self.to_raw[:count, :count] @ total * (1 - bend.selector.sum(0))
        return dataclasses.replace(bend, log_width=log_width.astype(dtype))

    def white_widths(self, bend: Bend, factor: Factor) -> Coefficients:
        """The same for the factor's white coordinates. Each stands alone there, so Newton's steps serve."""
        basis, (v, scores, _) = self.orthonormal[:, : len(bend.log_width)], self.straightened(bend)
        squares, score_squares = factor.whiten(v) ** 2, factor.whiten_score(scores) ** 2
        found = np.zeros_like(bend.log_width)
        for _ in range(_WIDTH_STEPS):
            variance = np.exp(2 * np.clip(basis @ found, -_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH))
            first, second = squares / variance, score_squares * variance
            stiffness = 2 * (basis**2).T @ (first + second) + 1e-6
            found += np.clip(basis.T @ (first - second) / stiffness, -0.2, 0.2)
        noise = _NOISE_ALLOWANCE * (basis**2).T @ (first - second) ** 2 / stiffness**2
        # Neighbouring axes have like variances and stretch alike, so they show what is noise.
        signal = ndimage.uniform_filter1d(found**2 / (noise + 1e-30), _NEIGHBOURS, axis=1)
        return self.to_raw[: len(found), : len(found)] @ (found * (1 - 1 / np.maximum(signal, 1)))


def with_joint_scales(
    bend: Bend, t: Float[np.ndarray, "draw scale"], log_l: np.ndarray | None, effective: float
) -> Bend:
    """The normal of the scale parameters' t: by its moments, or from the log ratios to the present base.

    Scale parameters mix slowly, so their moments are poor. But where the base is wrong in t alone, the log ratio
    is a quadratic in t, which every draw helps to measure.
    """
    count, size = t.shape
    mean, root = t.mean(0), np.linalg.cholesky(np.cov(t.T).reshape(size, size) + 0.01 * np.eye(size))
    if log_l is not None:
        white, (first, second) = (t - bend.mean) @ bend.inverse_root.T, np.triu_indices(size)
        products = white[:, first] * white[:, second] * np.where(first == second, np.sqrt(0.5), 1)
        design, centred = np.c_[white, products] - np.c_[white, products].mean(0), log_l - log_l.mean()
        left = np.var(centred - design @ np.linalg.lstsq(design, centred)[0])
        # The moments count as a prior: they put each coefficient at zero, within one over root `effective`.
        ridge = _NOISE_ALLOWANCE * left * effective * np.eye(design.shape[1])
        slope, bends = np.split(np.linalg.lstsq(design.T @ design + ridge, design.T @ centred)[0], [size])
        curvature = np.zeros((size, size))
        curvature[first, second] = curvature[second, first] = bends * np.where(first == second, np.sqrt(2), 1)
        values, vectors = np.linalg.eigh(np.eye(size) - curvature)
        covariance = (vectors / np.clip(values, 0.3, 2)) @ vectors.T
        mean = bend.mean + bend.root @ np.clip(covariance @ slope, -2, 2)
        root = bend.root @ np.linalg.cholesky(covariance)
    mean, root, inverse = (np.asarray(part, t.dtype) for part in (mean, root, np.linalg.inv(root)))
    return dataclasses.replace(bend, mean=mean, root=root, inverse_root=inverse)
