"""Stan programs with known marginal likelihoods, each with `~` and with `target +=`."""

import itertools

import numpy as np
from scipy import special, stats

SCHOOLS = {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
_SCHOOLS = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] theta; }
"""
_TOP_TILDE = "mu ~ normal(0, 5); tau ~ cauchy(0, 5);"
_TOP_TARGET = "target += normal_lpdf(mu | 0, 5) + cauchy_lpdf(tau | 0, 5) - cauchy_lccdf(0 | 0, 5);"
_TURTLES = """
data { int N; int C; array[N] int y; vector[N] x; array[N] int clutch; }
parameters { vector[2] alpha; real<lower=0> variance_b; vector[C] z; }
transformed parameters { vector[C] b = sqrt(variance_b) * z; }
"""
_STRUCTURED = """
data { int N; array[4] int counts; array[N] vector[3] y; }
parameters { simplex[4] p; cholesky_factor_corr[3] L; }
"""
# For each model: its first blocks, and its model block in both forms.
_PROGRAMS = {
    "centred": (
        _SCHOOLS,
        _TOP_TILDE + " theta ~ normal(mu, tau); y ~ normal(theta, sigma);",
        _TOP_TARGET + " target += normal_lpdf(theta | mu, tau) + normal_lpdf(y | theta, sigma);",
    ),
    "noncentred": (
        _SCHOOLS,
        _TOP_TILDE + " theta ~ std_normal(); y ~ normal(mu + tau * theta, sigma);",
        _TOP_TARGET + " target += std_normal_lpdf(theta) + normal_lpdf(y | mu + tau * theta, sigma);",
    ),
    "turtles": (
        _TURTLES,
        """alpha ~ normal(0, sqrt(10)); variance_b ~ pareto_type_2(0, 1, 1); z ~ std_normal();
        y ~ bernoulli(Phi(alpha[1] + alpha[2] * x + b[clutch]));""",
        """target += normal_lpdf(alpha | 0, sqrt(10)) - 2 * log1p(variance_b) + std_normal_lpdf(z);
        target += bernoulli_lpmf(y | Phi(alpha[1] + alpha[2] * x + b[clutch]));""",
    ),
    "structured": (
        _STRUCTURED,
        """p ~ dirichlet(rep_vector(2, 4)); counts ~ multinomial(p);
        L ~ lkj_corr_cholesky(2); y ~ multi_normal_cholesky(rep_vector(0, 3), L);""",
        """target += dirichlet_lpdf(p | rep_vector(2, 4)) + multinomial_lpmf(counts | p);
        target += lkj_corr_cholesky_lpdf(L | 2) + multi_normal_cholesky_lpdf(y | rep_vector(0, 3), L);""",
    ),
}
_Y = np.random.default_rng(0).normal(size=(12, 3)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T
STRUCTURED = {"N": 12, "counts": [7, 0, 3, 12], "y": _Y}


def program(name, tilde):
    blocks, with_tilde, with_target = _PROGRAMS[name]
    return f"{blocks}model {{ {with_tilde if tilde else with_target} }}\n"


def structured_truth():
    """A Dirichlet-multinomial, and quadrature over the partial correlations, which under LKJ(2) are betas."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    first, last = (weights * stats.beta(shape, shape, -1, 2).pdf(nodes) for shape in (2.5, 2))
    a, b, partial = np.array(list(itertools.product(nodes, repeat=3))).T
    c, one = a * b + partial * np.sqrt((1 - a**2) * (1 - b**2)), np.ones_like(a)
    matrices = np.array([[one, a, b], [a, one, c], [b, c, one]]).T
    squares = np.einsum("kij,ij->k", np.linalg.inv(matrices), _Y.T @ _Y)
    likelihood = -(squares + len(_Y) * np.linalg.slogdet(2 * np.pi * matrices)[1]) / 2
    correlations = special.logsumexp(likelihood, b=np.einsum("i,j,k", first, first, last).ravel())
    return correlations + stats.dirichlet_multinomial.logpmf(STRUCTURED["counts"], [2] * 4, 22)
