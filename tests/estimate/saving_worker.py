"""A normal mean with exact draws. Run with a folder, it saves a batch there, and stalls after the first file."""

import sys
import time

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxbridge as jb

Y = np.linspace(1, 4, 20)


def log_density(x, y, sd):
    return norm.logpdf(y, x) + norm.logpdf(x, 0, sd)


def truth(y, sd=1.0):
    return stats.norm.logpdf(y, 0, np.hypot(1, sd))


def maker(sd=1.0, *, density=log_density, draws=500, stream=0, **options):
    def make(key, y):
        variance = 1 / (1 + sd**-2)
        x = variance * y + variance**0.5 * jax.random.normal(jax.random.fold_in(key, stream), (4, draws))
        return jb.Posterior(density, x, args=(y, sd), **options)

    return make


if __name__ == "__main__":
    save = jb.Evidence.save

    def save_and_stall(evidence, path):
        save(evidence, path)
        print("saved", flush=True)
        time.sleep(600)

    jb.Evidence.save = save_and_stall
    jb.bridge_batch(jax.random.key(0), maker(), Y, save=sys.argv[1])
