"""The Iowa gambling task and its Expectancy Valence (EV) model."""

from jaxbridge.igt._data import IGTData
from jaxbridge.igt._files import read_igt
from jaxbridge.igt._hierarchical import fit_hierarchical, hierarchical_model, hierarchical_posterior
from jaxbridge.igt._individual import individual_evidence
from jaxbridge.igt._likelihood import log_likelihood
from jaxbridge.igt._simulate import simulate

__all__ = [
    "IGTData",
    "fit_hierarchical",
    "hierarchical_model",
    "hierarchical_posterior",
    "individual_evidence",
    "log_likelihood",
    "read_igt",
    "simulate",
]
