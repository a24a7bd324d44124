"""Model recovery: can this many participants and trials tell two models of the gambling task apart?"""

import argparse

import jax

from jaxbridge import igt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--studies", type=int, default=100)
parser.add_argument("--save", help="a folder, from which a run that was cut off resumes")
arguments = parser.parse_args()

design = igt.model_recovery(
    jax.random.key(0),
    ["ev", "pvl-delta"],
    n_subjects=4,
    n_trials=40,
    n_studies=arguments.studies,
    save=arguments.save,
    progress=True,
)
print(design)
