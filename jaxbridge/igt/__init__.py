"""The Iowa gambling task and its learning models."""

from jaxbridge.igt._data import IGTData
from jaxbridge.igt._files import read_igt
from jaxbridge.igt._fit import Fit, fit
from jaxbridge.igt._hierarchical import hierarchical_model, log_likelihood
from jaxbridge.igt._individual import individual_evidence
from jaxbridge.igt._model import Model, Trial
from jaxbridge.igt._models import MODELS
from jaxbridge.igt._recovery import model_recovery
from jaxbridge.igt._simulate import simulate, simulate_model

__all__ = [
    "MODELS",
    "Fit",
    "IGTData",
    "Model",
    "Trial",
    "fit",
    "hierarchical_model",
    "individual_evidence",
    "log_likelihood",
    "model_recovery",
    "read_igt",
    "simulate",
    "simulate_model",
]
