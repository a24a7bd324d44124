"""`jaxbridge stan`: the marginal likelihood of a model that Stan or brms has fitted."""

import argparse
import json
import math
from pathlib import Path

import jax

import jaxbridge as jb
from jaxbridge._cli import output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="the .stan file")
    add("data", type=Path, metavar="DATA", help="the JSON file of the data that were fitted")
    add("draws", type=Path, nargs="+", metavar="DRAWS", help="CSV files of draws, or their folder")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--target-mcse", type=float, metavar="ERROR", help="work on until the error is this small")
    add(
        "--prior-terms",
        action="append",
        default=[],
        metavar="NAME",
        help='a parameter or a "line 12" whose statement belongs to the prior; it can be repeated',
    )
    add("--allow-improper", action="store_true", help="an improper or unnormalised prior is meant")
    add(
        "--vouch",
        action="append",
        default=[],
        metavar="NAME",
        help="the same for one parameter or line; it can be repeated",
    )
    add(
        "--modes", choices=("auto", "thorough", "off"), default="auto", help="the search for other modes; default: auto"
    )
    add("--json", action="store_true", help="print one JSON object")
    add("--save", type=Path, metavar="FILE", help="save the result, for `jaxbridge compare`")


def run(arguments: argparse.Namespace) -> bool:
    if arguments.target_mcse is not None and not 0 < arguments.target_mcse < math.inf:
        raise jb.InputError("--target-mcse must be a positive number.")
    if not 0 <= arguments.seed < 2**32:
        raise jb.InputError(f"--seed must lie between 0 and {2**32 - 1}.")
    with jax.enable_x64(True):
        posterior = jb.Posterior.from_stan(
            arguments.model,
            arguments.draws,
            data=arguments.data,
            prior_terms=arguments.prior_terms,
            allow_improper=arguments.allow_improper or arguments.vouch,
            modes=arguments.modes,
        )
        output.check_outputs([arguments.save])
        key = jax.random.key(arguments.seed)
        evidence = jb.bridge_sample(key, posterior, target_mcse=arguments.target_mcse, progress=True)
    # Print first: a failed write must not lose the result.
    if arguments.json:
        words = {"notes": evidence.notes, "reasons": evidence.reasons, "method": evidence.method}
        print(json.dumps(output.summary(evidence) | words | {"iterations": int(evidence.iterations)}))
        output.warn_of({"The estimate": evidence})
    else:
        print(evidence)
    if arguments.save:
        evidence.save(arguments.save)
    return bool(evidence.reliable)
