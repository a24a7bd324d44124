"""Marginal likelihoods with honest errors, by bridge sampling in JAX."""

from jaxbridge._base.errors import InputError, ReliabilityWarning
from jaxbridge._base.version import __version__
from jaxbridge._results.evidence import Evidence

__all__ = ["Evidence", "InputError", "ReliabilityWarning", "__version__"]
