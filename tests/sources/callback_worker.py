"""Estimates with a NumPy or a Stan density, again and again. It prints how many were right."""

import pathlib
import sys
import tempfile

import jax
import numpy as np

import jaxbridge as jb

SIZE = 90  # enough for XLA to hand the points to its pool of threads
PROGRAM = f"parameters {{ vector[{SIZE}] x; }} model {{ x ~ normal(0, 1); target += 3; }}"

if __name__ == "__main__":
    language, count = sys.argv[1], int(sys.argv[2])
    draws = np.random.default_rng(0).normal(size=(2, 500, SIZE))
    with tempfile.TemporaryDirectory() as folder:
        if language == "stan":
            (path := pathlib.Path(folder, "model.stan")).write_text(PROGRAM)
            posterior = jb.Posterior.from_stan(path, {"x": draws}, modes="off", allow_improper=True)
        else:
            constant = 3 - SIZE * np.log(2 * np.pi) / 2
            posterior = jb.Posterior.from_numpy(
                lambda x: constant - x @ x / 2, draws, gradient=np.negative, modes="off"
            )
        results = [jb.bridge_sample(jax.random.key(seed), posterior, n_proposals=2000) for seed in range(count)]
    print(sum(abs(result.log_ml - 3) < 4 * result.mcse < 0.04 for result in results))
