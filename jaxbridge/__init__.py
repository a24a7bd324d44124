"""Marginal likelihoods with honest errors, by bridge sampling in JAX."""

from jaxbridge import _interrupt  # noqa: F401  first, since the rest takes seconds
from jaxbridge._comparison.factor import bayes_factor
from jaxbridge._comparison.models import compare
from jaxbridge._comparison.savage_dickey import savage_dickey
from jaxbridge._design.analysis import design_analysis
from jaxbridge._errors import InputError, ReliabilityWarning
from jaxbridge._estimate.batch.padding import pad
from jaxbridge._estimate.batch.run import bridge_batch
from jaxbridge._estimate.bridge import bridge_sample
from jaxbridge._estimate.classic import (
    general_bridge,
    harmonic_mean,
    importance_sample,
    naive_monte_carlo,
    solve_bridge,
)
from jaxbridge._estimate.gradient import gradient
from jaxbridge._estimate.recipe import Recipe
from jaxbridge._estimate.restrict import restrict
from jaxbridge._estimate.reweight import reweight
from jaxbridge._estimate.tuning import tune
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence, stack
from jaxbridge._results.loading import load
from jaxbridge._sources.draw_files import read_draws
from jaxbridge._version import __version__

# These three are written against the names above, so they come last.
from jaxbridge import igt, plots, proposals  # isort: skip

__all__ = [
    "Evidence",
    "InputError",
    "Posterior",
    "Recipe",
    "ReliabilityWarning",
    "__version__",
    "bayes_factor",
    "bridge_batch",
    "bridge_sample",
    "compare",
    "design_analysis",
    "general_bridge",
    "gradient",
    "harmonic_mean",
    "igt",
    "importance_sample",
    "load",
    "naive_monte_carlo",
    "pad",
    "plots",
    "proposals",
    "read_draws",
    "restrict",
    "reweight",
    "savage_dickey",
    "solve_bridge",
    "stack",
    "tune",
]
