"""One estimator: a recipe under `jit` and a batch, against plain calls. Run `python -m benchmarks.recipes [MODEL]`.

The recipe is tuned on one data set, and used on eight others. The loop and the batch each run in a new process, so
their times count compilation. The draws are kept in the output folder.
"""

import argparse
import pickle
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jaxbridge as jb
from benchmarks.everyday import tuned
from benchmarks.everyday.study import in_new_process

MODELS = {"walk": (1000,), "nested": (), "crossed": ()}
OTHERS, KEY = 8, 0


def study_of(name, seed):
    return getattr(tuned, name)(seed, *MODELS[name])


def sample(name, folder):
    model = study_of(name, 0)[0]

    @jax.jit
    def draws_of(key, args):
        mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
        mcmc.run(key, *args)
        return mcmc.get_samples(group_by_chain=True)

    members = []
    for seed in range(1 + OTHERS):
        _, args, truth = study_of(name, seed)
        members.append({"draws": jax.device_get(draws_of(jax.random.key(seed), args)), "args": args, "truth": truth()})
    (folder / "members.pickle").write_bytes(pickle.dumps(members))


def timed(name, way, folder):
    warnings.simplefilter("ignore", jb.ReliabilityWarning)
    model, key = study_of(name, 0)[0], jax.random.key(KEY)
    first, *others = pickle.loads((folder / "members.pickle").read_bytes())

    def posterior(key, member):
        return jb.Posterior.from_numpyro(model, member["draws"], model_args=member["args"])

    start = time.perf_counter()
    if way == "loop":
        found = [jb.bridge_sample(key, posterior(key, member)) for member in others]
    elif way == "batch":
        found = list(jb.bridge_batch(key, posterior, jax.tree.map(lambda *each: np.stack(each), *others)))
    else:
        recipe = jb.tune(key, posterior(key, first))
        estimate = jax.jit(lambda member: jb.bridge_sample(key, posterior(key, member), recipe=recipe))
        found = jax.device_get(list(map(estimate, others)))
        plain = jb.bridge_sample(key, posterior(key, first))
        print(f"jit - plain on the tuned set: {estimate(first).log_ml - plain.log_ml:.1e}, at ±{plain.mcse:.1e}")
    rows = [(e.log_ml - member["truth"], e.mcse, e.reliable) for e, member in zip(found, others, strict=True)]
    (folder / f"{way}.pickle").write_bytes(pickle.dumps((np.array(rows, float).T, time.perf_counter() - start)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", choices=MODELS, default="walk")
    parser.add_argument("--ways", nargs="*", default=["loop", "batch", "jit"])
    parser.add_argument("--out", type=Path, default=Path("benchmark-results/recipes"))
    arguments = parser.parse_args()
    (folder := arguments.out / arguments.model).mkdir(parents=True, exist_ok=True)
    if not (folder / "members.pickle").exists():
        sample(arguments.model, folder)
    print("| way | mean mcse | largest mcse, over the plain call's | worst, in errors | reliable | seconds |")
    for way in arguments.ways:
        in_new_process(timed, arguments.model, way, folder)
        ((off, mcse, reliable), seconds), ((_, plain, _), _) = (
            pickle.loads((folder / f"{each}.pickle").read_bytes()) for each in (way, "loop")
        )
        figures = f"{mcse.mean():.2g} | {max(mcse / plain):.2f} | {max(abs(off) / mcse):.1f} | {reliable.sum():.0f}"
        print(f"| {way} | {figures} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
