"""What an accelerator would have to do, as counts and not times. Run `python -m benchmarks.counts`.

The counts are of each method's whole traced estimate, checks included, on 100 groups with 4,000 draws. A loop counts
as often as it turns; one whose length depends on the data is taken to turn ten times.
"""

import math

import jax
from jax.extend.core import jaxprs_in_params

import jaxbridge as jb
from benchmarks import targets
from jaxbridge._methods.table import METHODS
from jaxbridge._tracing.counts import operations

TURNS = 10


def total(jaxpr, of_equation):
    count = 0
    for eqn in jaxpr.eqns:
        inner = [total(part, of_equation) for part in jaxprs_in_params(eqn.params)]
        turns = eqn.params.get("length", TURNS if eqn.primitive.name == "while" else 1)
        count += turns * sum(inner) if inner else of_equation(eqn)
    return count


def written(eqn):
    return sum(math.prod(v.aval.shape) * v.aval.dtype.itemsize for v in eqn.outvars)


def steps(jaxpr):
    """Turns of innermost loops, each of which must wait for the last."""
    count = 0
    for eqn in jaxpr.eqns:
        inner = sum(map(steps, jaxprs_in_params(eqn.params)))
        is_loop = eqn.primitive.name in ("scan", "while")
        count += eqn.params.get("length", TURNS) * max(inner, 1) if is_loop else inner
    return count


if __name__ == "__main__":
    posterior = targets.poisson_groups(100).posterior(0)
    print("| method | operations | bytes written, before fusion | sequential steps | operations a step |")
    for method in METHODS:
        with jax.default_device("gpu"):  # only traced, so that it is chunked as for an accelerator
            estimate = jax.jit(lambda key, p, method=method: jb.bridge_sample(key, p, method=method))
            jaxpr = estimate.trace(jax.ShapeDtypeStruct((2,), "uint32"), posterior).jaxpr.jaxpr
        work, length = operations(jaxpr), steps(jaxpr)
        print(f"| {method} | {work:.1e} | {total(jaxpr, written):.1e} | {length:,} | {work / length:.0e} |", flush=True)
