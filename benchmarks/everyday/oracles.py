"""Integrals in NumPy and float64 that share no code with the library. Each is good to about 0.003."""

import numpy as np
from scipy import linalg, optimize, stats
from scipy.special import expit, gammaln, logsumexp

_FREEDOM = 5
_PARTICLES = 64


def integrate(log_f, start, count=4096):
    """log ∫ exp(log_f) over a few real dimensions, by Sobol points from a Student-t that is adapted to it."""
    size = len(start)
    mean = optimize.minimize(lambda x: -log_f(x), start, method="Powell", options={"xtol": 1e-2, "ftol": 1e-5}).x
    curvature = [(2 * log_f(mean) - log_f(mean + step) - log_f(mean - step)) / 0.01 for step in 0.1 * np.eye(size)]
    covariance = np.diag(1 / np.maximum(curvature, 1))
    for seed, points in enumerate((count // 16, count // 8, count // 8, count)):
        uniform = stats.qmc.Sobol(size + 1, seed=seed).random(points)
        student = stats.norm.ppf(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], _FREEDOM) / _FREEDOM)
        x = mean + student @ np.linalg.cholesky(covariance).T
        log_w = np.nan_to_num([log_f(point) for point in x], nan=-np.inf)
        log_w -= stats.multivariate_t(mean, covariance, _FREEDOM).logpdf(x)
        weight = np.exp(log_w - logsumexp(log_w))
        capped = np.minimum(weight, 8 / points)
        mean, covariance = np.average(x, 0, capped), np.atleast_2d(np.cov(x.T, aweights=capped))
    assert 1 / (weight @ weight) > count / 5, "the oracle's own weights are uneven"
    return logsumexp(log_w) - np.log(count)


def log_half_normal(log_x, scale):
    """The log density of log x, for half-normal x."""
    return np.sum(stats.halfnorm.logpdf(np.exp(log_x), scale=scale) + log_x)


def linear_gaussian(design, y):
    """A function of (root, sigma) that gives log p(y) for y = design root u + sigma e, u and e standard normal."""
    gram, projected = design.T @ design, design.T @ y

    def log_p(root, sigma):
        factor = linalg.cho_factor(np.eye(root.shape[1]) + root.T @ gram @ root / sigma**2)
        b = root.T @ projected / sigma**2
        squares = y @ y / sigma**2 - b @ linalg.cho_solve(factor, b)
        return -len(y) * np.log(sigma * np.sqrt(2 * np.pi)) - np.log(np.diag(factor[0])).sum() - squares / 2

    return log_p


def bernoulli(y, eta):
    """The log likelihood, summed over the last axis, and each observation's mean and variance."""
    mean = expit(eta)
    return (y * eta - np.logaddexp(0, eta)).sum(-1), mean, mean * (1 - mean)


def poisson(y, eta):
    mean = np.exp(eta)
    return (y * eta - mean).sum(-1) - gammaln(y + 1).sum(), mean, mean


def latent_gaussian(family, design, y, particles=_PARTICLES):
    """A function of root that gives log p(y) for eta = design root u, by importance sampling around the mode of u."""
    rng = np.random.default_rng(0)

    def log_p(root):
        loadings, u = design @ root, np.zeros(root.shape[1])
        for _ in range(50):
            _, mean, variance = family(y, loadings @ u)
            factor = linalg.cholesky(np.eye(len(u)) + (loadings.T * variance) @ loadings)
            step = linalg.cho_solve((factor, False), loadings.T @ (y - mean) - u)
            largest = np.abs(loadings @ step).max()
            u = u + step / max(largest, 1)
            if largest < 1e-2:
                break
        z = rng.normal(size=(particles // 2, len(u)))
        z = np.r_[z, -z]
        x = u + linalg.solve_triangular(factor, z.T).T
        log_w = family(y, x @ loadings.T)[0] + ((z**2).sum(1) - (x**2).sum(1)) / 2
        return logsumexp(log_w) - np.log(particles) - np.log(np.diag(factor)).sum()

    return log_p


def kalman(y, mean_variance, persistence, step_sd, noise_sd):
    """log p(y) for y = mean + state + noise, with a normal mean and an AR(1) state that starts from zero."""
    persistence, step, noise = float(persistence), float(step_sd) ** 2, float(noise_sd) ** 2
    state = one = variance = 0.0  # a column of ones is filtered too, to integrate the mean out
    rows = []
    for value in y.tolist():
        state, one, variance = persistence * state, persistence * one, persistence**2 * variance + step
        rows.append((value - state, 1 - one, variance + noise))
        gain = variance / (variance + noise)
        state, one, variance = state + gain * (value - state), one + gain * (1 - one), gain * noise
    surprise, ones, spread = np.transpose(rows)
    precision, pull = np.sum(ones**2 / spread) + 1 / mean_variance, np.sum(ones * surprise / spread)
    each = np.sum(np.log(2 * np.pi * spread) + surprise**2 / spread)
    return -(each - pull**2 / precision + np.log(precision * mean_variance)) / 2


def poisson_walk(y, level, sds):
    """log p(y) at each step SD, for counts on a random walk that starts from `level`, by filtering on a grid."""
    spacing = 0.02
    grid, totals = np.arange(-14, 7, spacing), []
    likelihoods = spacing * stats.poisson.pmf(y[:, None], np.exp(level + grid))
    for sd in sds:
        move, state, total = stats.norm.pdf(spacing * np.arange(-175, 176), 0, sd), stats.norm.pdf(grid, 0, sd), 0
        for row in likelihoods:
            scale = state @ row
            state, total = np.convolve(state * row / scale, move, "same"), total + np.log(scale)
        totals.append(total)
    return np.array(totals)
