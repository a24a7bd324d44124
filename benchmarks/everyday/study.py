"""Everyday models, fitted by NUTS and estimated with no option set. Run `python -m benchmarks.everyday.study`.

Each fit has two chains of 1,000 + 2,000 in float32. Times are of first calls in new processes, so they count
compilation. Finished parts are kept in the output folder, so a run can be resumed.
"""

import argparse
import json
import multiprocessing
import os
import time
import warnings
from pathlib import Path

import cloudpickle
import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb
from benchmarks.everyday import tuned, untuned
from benchmarks.jobs import peak_mb

HALVES = {"tuned": [m.__name__ for m in tuned.MODELS], "untuned": [m.__name__ for m in untuned.MODELS]}
HALVES["large"] = ["walk:3000", "nested:400", "ar_state:6000"]
LARGE_TARGET = 0.08


def make(name):
    maker, *size = name.split(":")
    return (getattr(tuned, maker, None) or getattr(untuned, maker))(0, *map(int, size))


def estimate(name, seed, mcmc, method="auto"):
    start, target = time.perf_counter(), LARGE_TARGET if name in HALVES["large"] else None
    with warnings.catch_warnings(action="ignore", category=jb.ReliabilityWarning):
        found = jb.bridge_sample(jax.random.key(1000 + seed), mcmc, method=method, target_mcse=target, progress=False)
    figures = {"log_ml": float(found.log_ml), "mcse": float(found.mcse), "seconds": time.perf_counter() - start}
    return figures | {"reliable": found.reliable, "flags": found.flags, "choice": found.settings.get("choice")}


def fit_and_estimate(name, seeds, folder):
    model, args, _ = make(name)
    mcmc = MCMC(
        NUTS(model), num_warmup=1000, num_samples=2000, num_chains=2, chain_method="sequential", progress_bar=False
    )
    for seed in seeds:
        start = time.perf_counter()
        mcmc.run(jax.random.key(seed), *args)
        jax.block_until_ready(mcmc.last_state)
        row = {"nuts": time.perf_counter() - start, **estimate(name, seed, mcmc), "peak_mb": peak_mb()}
        if seed == 0:
            (folder / "fit.pickle").write_bytes(cloudpickle.dumps(mcmc))
        (folder / f"seed {seed}.json").write_text(json.dumps(row))


def time_method(name, method, folder):
    try:
        row = estimate(name, 0, cloudpickle.loads((folder / "fit.pickle").read_bytes()), method)
    except jb.InputError:  # the model has no groups
        row = None
    (folder / f"{method}.json").write_text(json.dumps(row))


def in_new_process(job, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=job, args=arguments)
    process.start()
    process.join()


def study(name, seeds, methods, folder):
    """Each seed's row with its distance from the truth, and each method's row for the first fit."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (known := folder / "truth.json").exists():
        known.write_text(json.dumps(float(make(name)[2]())))
    if waiting := [seed for seed in range(seeds) if not (folder / f"seed {seed}.json").exists()]:
        in_new_process(fit_and_estimate, name, waiting, folder)
    for method in methods:
        if not (folder / f"{method}.json").exists():
            in_new_process(time_method, name, method, folder)

    def read(stem):
        return json.loads((folder / f"{stem}.json").read_text())

    rows = [
        row | {"off": row["log_ml"] - read("truth")} for row in map(read, (f"seed {seed}" for seed in range(seeds)))
    ]
    return rows, {method: row for method in methods if (row := read(method))}


def line(label, rows):
    off, mcse, reliable = (np.array([row[name] for row in rows]) for name in ("off", "mcse", "reliable"))
    figures = (
        f"{np.sqrt(np.mean(off**2)):.2g} | {mcse.mean():.2g} | {np.sum(np.abs(off) <= 1.96 * mcse)} | {reliable.sum()}"
    )
    return f"| {label} | {len(rows)} | {figures} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--halves", nargs="+", choices=HALVES, default=["tuned", "untuned"])
    parser.add_argument("--models", nargs="+", help="only these")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--methods", nargs="*", default=["auto", "warp3", "annealed", "grouped"])
    parser.add_argument("--out", type=Path, default=Path("benchmark-results/everyday"))
    arguments = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    print("| model | fits | RMSE | mean mcse | covered | reliable | time / NUTS's | peak MB | method: mcse, seconds |")
    for half in arguments.halves:
        pooled = []
        for name in (name for name in HALVES[half] if name in (arguments.models or [name])):
            rows, methods = study(name, arguments.seeds, arguments.methods, arguments.out / name)
            share = rows[0]["seconds"] / rows[0]["nuts"]
            others = "; ".join(f"{method}: {row['mcse']:.2g}, {row['seconds']:.1f}" for method, row in methods.items())
            print(
                f"{line(name, rows)} {share:.2f} | {rows[0]['peak_mb']:.0f} | {others} |",
                flush=True,
            )
            pooled += rows
        if pooled:
            print(line(f"all {half}", pooled))


if __name__ == "__main__":
    main()
