"""Marginal likelihoods with honest errors, by bridge sampling in JAX."""

from jaxbridge._adapters.draw_files import read_draws
from jaxbridge._base.errors import InputError, ReliabilityWarning
from jaxbridge._base.version import __version__
from jaxbridge._comparison.factor import bayes_factor
from jaxbridge._comparison.models import compare
from jaxbridge._comparison.savage_dickey import savage_dickey
from jaxbridge._host.batch import bridge_batch
from jaxbridge._host.bridge import bridge_sample, reweight
from jaxbridge._host.classic import general_bridge, harmonic_mean, importance_sample, naive_monte_carlo, solve_bridge
from jaxbridge._host.posterior import Posterior
from jaxbridge._results.evidence import Evidence
from jaxbridge._results.files import load

# These three are written against the names above, so they come last.
from jaxbridge import igt, plots, proposals  # isort: skip

__all__ = [
    "Evidence",
    "InputError",
    "Posterior",
    "ReliabilityWarning",
    "__version__",
    "bayes_factor",
    "bridge_batch",
    "bridge_sample",
    "compare",
    "general_bridge",
    "harmonic_mean",
    "igt",
    "importance_sample",
    "load",
    "naive_monte_carlo",
    "plots",
    "proposals",
    "read_draws",
    "reweight",
    "savage_dickey",
    "solve_bridge",
]
