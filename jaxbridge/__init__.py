"""Marginal likelihoods with honest errors, by bridge sampling in JAX."""

from jaxbridge._base.errors import InputError, ReliabilityWarning
from jaxbridge._base.version import __version__
from jaxbridge._host.batch import bridge_batch
from jaxbridge._host.bridge import bridge_sample, reweight
from jaxbridge._host.classic import general_bridge, harmonic_mean, importance_sample, naive_monte_carlo, solve_bridge
from jaxbridge._host.posterior import Posterior
from jaxbridge import proposals
from jaxbridge._results.evidence import Evidence

__all__ = ["Evidence", "Posterior", "bridge_batch", "bridge_sample", "reweight", "general_bridge", "harmonic_mean", "importance_sample", "naive_monte_carlo", "solve_bridge", "proposals", "read_draws", "InputError", "ReliabilityWarning", "__version__"]
