"""How often the check of the draws catches a mistake, from 4,000 draws. Run `python -m benchmarks.mismatch`."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from benchmarks import calibration, targets

SD = np.geomspace(1, 1.5, 10)


def _normal(params):
    return -jnp.sum((params["x"] / SD) ** 2) / 2


def _without_jacobian(params):
    return jnp.sum(24 * params["x"] - jnp.exp(params["x"]))  # Gamma(25) on the log scale; the shift is 0.2 SD


_GAMMA = targets.Target(_without_jacobian, 0.0, 1, lambda z: {"x": np.log(targets.gamma_quantiles(z, 25.0))})
_SHIFTED = targets.Target(_normal, 0.0, 10, lambda z: {"x": (z + 0.2 * np.eye(10)[0]) * SD})
MISTAKES = {
    "a forgotten Jacobian": _GAMMA,
    "one of ten means off by 0.2 SD": _SHIFTED,
    "swapped columns, SDs 1 and 1.5": dataclasses.replace(
        _SHIFTED, transform=lambda z: {"x": (z * SD)[..., [9, *range(1, 9), 0]]}
    ),
}

if __name__ == "__main__":
    for name, target in MISTAKES.items():
        for stickiness in (0.0, 0.5, 0.9):
            caught = calibration.summarise(calibration.run_cell(target, stickiness, range(50)))["mismatch"]
            print(f"{name}, AR(1) {stickiness}: caught in {caught:.0%}", flush=True)
