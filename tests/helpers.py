import warnings

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb

KEY = jax.random.key(0)


def assert_recovers(evidence, truth, ceiling, *, slack=0.0):
    """Within 3.5 reported errors, with that error under its own ceiling. `slack` is the reference's error."""
    assert np.all(evidence.reliable), evidence
    assert np.all(evidence.mcse < ceiling), evidence
    assert np.all(np.abs(np.asarray(evidence.log_ml, float) - truth) < 3.5 * evidence.mcse + slack), (truth, evidence)


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.ReliabilityWarning)
        return call(*args, **options)


def nuts(model, *args, draws=1000, chains=2, warmup=300, kernel=(), **kwargs):
    sampler = NUTS(model, **dict(kernel))
    mcmc = MCMC(
        sampler, num_warmup=warmup, num_samples=draws, num_chains=chains, chain_method="vectorized", progress_bar=False
    )

    # One compilation of the whole run is far quicker than NumPyro's eager start.
    def run(key):
        mcmc.run(key, *args, **kwargs)
        return mcmc._states, mcmc._last_state

    mcmc._states, mcmc._last_state = jax.jit(run)(jax.random.key(1))
    return mcmc


def standard_normal(params):
    return jax.scipy.stats.norm.logpdf(params["x"]).sum()
