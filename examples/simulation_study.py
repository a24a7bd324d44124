"""How often will a study of this size find the effect? Run it again with the same folder to resume."""

import argparse

import jax
import numpyro
import numpyro.distributions as dist

import jaxbridge as jb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sets", type=int, default=1000)
parser.add_argument("--save", help="a folder for the results as they come")
arguments = parser.parse_args()


def effect():
    numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal())).expand([80]))


def null():
    numpyro.sample("y", dist.Normal().expand([80]))


design = jb.design_analysis(
    jax.random.key(0),
    {"effect": effect, "null": null},
    observed=["y"],
    n_studies=arguments.sets,
    sizes=[20, 40, 80],
    threshold=3,
    save=arguments.save,
    progress=True,
)
print(design)
