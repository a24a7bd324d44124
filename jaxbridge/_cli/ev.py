"""`jaxbridge ev`: the Expectancy Valence model's marginal likelihood."""

import argparse
import hashlib
import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

import jaxbridge as jb
from jaxbridge import igt
from jaxbridge._cli import output
from jaxbridge._extras import how_to_install
from jaxbridge._results.evidence import with_data_fingerprint

_TARGET_MCSE = 0.03
_TRIAL_BUDGET = 1e11  # trials that the bridge may evaluate: about ten minutes on two cores
_SAVAGE_DICKEY_DRAWS = 2000
_MEANS = ("mu_w", "mu_a", "mu_c")


def _restriction(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if name.strip() in _MEANS and math.isfinite(float(value)):
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected one of {', '.join(_MEANS)}, '=' and a number, such as mu_a=-0.604")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="?", type=Path, metavar="DATA", help="a file or a folder; without it, data are simulated")
    add("--level", choices=("hierarchical", "individual"), default="hierarchical", help="default: hierarchical")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--json", action="store_true", help="print one JSON object")
    add("--payoffs", choices=("auto", "raw", "scaled"), default="auto", help="scaled means already divided by 100")
    add(
        "--fix",
        type=_restriction,
        action="append",
        default=[],
        metavar="MEAN=VALUE",
        help="hold a group mean (mu_w, mu_a, mu_c) at a value, and compare with the full model",
    )
    add("--target-mcse", type=float, metavar="ERROR", help=f"at the hierarchical level; default: {_TARGET_MCSE}")
    add("--save", type=Path, metavar="FILE", help="save the result, for `jaxbridge compare`")
    add("--csv", type=Path, metavar="FILE", help="write the individual level's table")
    add("--device", choices=("cpu", "gpu", "cuda", "tpu"), help="default: JAX's choice")
    add("--precision", choices=("float32", "float64"), help="default: float32, unless JAX_ENABLE_X64 is set")


def _check(arguments: argparse.Namespace) -> None:
    individual = arguments.level == "individual"
    if individual and (arguments.fix or arguments.target_mcse is not None):
        raise jb.InputError("--fix and --target-mcse apply to the hierarchical level. Leave out --level individual.")
    if arguments.csv and not individual:
        raise jb.InputError("--csv writes the table of participants. Add --level individual, or use --save.")
    if arguments.target_mcse is not None and not 0 < arguments.target_mcse < math.inf:
        raise jb.InputError("--target-mcse must be a positive number.")
    if not 0 <= arguments.seed < 2**32:
        raise jb.InputError(f"--seed must lie between 0 and {2**32 - 1}.")
    if len(dict(arguments.fix)) < len(arguments.fix):
        raise jb.InputError("--fix names one mean twice.")
    output.check_writable(arguments.save, [arguments.data])
    output.check_writable(arguments.csv, [arguments.data, arguments.save])


def _device(name: str | None) -> Any:
    try:
        return None if name is None else jax.devices(name)[0]
    except RuntimeError as error:
        raise jb.InputError(
            f"JAX finds no {name} device here. Use --device cpu, or install JAX for it. "
            f"An NVIDIA GPU needs the cuda extra. {how_to_install('cuda')}"
        ) from error


def _note(text: str) -> None:
    print(text, file=sys.stderr)


def _load(arguments: argparse.Namespace, key: jax.Array) -> igt.IGTData:
    if arguments.data is None:
        _note("No DATA given, so the data are simulated: 30 participants × 100 trials.")
        return igt.simulate(key)
    data = igt.read_igt(arguments.data, payoffs=arguments.payoffs)
    _note(f"Read {data.n_subjects} participants, {int(data.n_trials.sum()):,} trials in all.")
    for note in data.notes:
        _note(note)
    return data


def _with_fingerprint(evidence: jb.Evidence, data: igt.IGTData) -> jb.Evidence:
    """So that a later comparison can warn if the data differ."""
    arrays = np.round(np.stack([data.choice, data.gain, data.loss]), 6) + 0.0
    return with_data_fingerprint(evidence, hashlib.sha256(arrays.tobytes()).hexdigest()[:16])


def _fit(key: jax.Array, data: igt.IGTData, fixed: dict[str, float], target_mcse: float, **options: Any) -> Any:
    nuts_key, bridge_key = jax.random.split(key)
    draws = igt.fit_hierarchical(nuts_key, data, fixed=fixed, progress=True, **options)
    posterior = igt.hierarchical_posterior(draws, data, fixed=fixed)
    budget = int(_TRIAL_BUDGET / max(data.choice.size, 3000))
    evidence = jb.bridge_sample(bridge_key, posterior, target_mcse=target_mcse, max_evaluations=budget, progress=True)
    return draws, evidence


class _Report(NamedTuple):
    evidence: jb.Evidence
    text: str
    extra: dict[str, object]  # further entries of the JSON object
    others: dict[str, output.Result]  # further results with reasons of their own, by name


def _hierarchical(arguments: argparse.Namespace, key: jax.Array, data: igt.IGTData) -> _Report:
    fixed, target_mcse = dict(arguments.fix), arguments.target_mcse or _TARGET_MCSE
    _, evidence = _fit(key, data, fixed, target_mcse)
    title = ", ".join(["Hierarchical EV model", *(f"{name} = {value:g}" for name, value in fixed.items())])
    text = f"{title}, {data.n_subjects} participants\n{evidence}"
    extra: dict[str, object] = {}
    others: dict[str, output.Result] = {}
    if evidence.missed_groups:
        text += (
            "\nThose groups are the participants " + ", ".join(data.subjects[i] for i in evidence.missed_groups) + "."
        )
    if fixed:
        _note("Now the full model.")
        draws, full = _fit(jax.random.fold_in(key, 1), data, {}, target_mcse, num_samples=_SAVAGE_DICKEY_DRAWS)
        factors: dict[str, Any] = {"bridge": jb.bayes_factor(full, evidence)}
        others["the full model"] = full
        if evidence.reliable and full.reliable:  # otherwise the factor would only repeat their reasons
            others["the Bayes factor"] = factors["bridge"]
        if len(fixed) == 1:
            ((name, value),) = fixed.items()
            factors["savage_dickey"] = jb.savage_dickey(draws[name], value, dist.Normal())
            others["the Savage-Dickey ratio"] = factors["savage_dickey"]
        extra["full"] = output.summary(full)
        text += f"\n\nFull model\n{full}"
        for name, factor in factors.items():
            extra[name] = {
                field: output.plain(getattr(factor, field)) for field in ("log_bf", "bf", "mcse", "reliable")
            }
            way = "bridge sampling" if name == "bridge" else "Savage-Dickey"
            text += f"\n\nFull against restricted, by {way}\n"
            text += output.without_repeats(str(factor), evidence.reasons + full.reasons)
    return _Report(evidence, text, extra, others)


def run(arguments: argparse.Namespace) -> bool:
    """Print the results, and return whether all of them are reliable."""
    _check(arguments)
    x64 = arguments.precision == "float64" if arguments.precision else jax.enable_x64.value
    with jax.enable_x64(x64), jax.default_device(_device(arguments.device)):
        data_key, key = jax.random.split(jax.random.key(arguments.seed))
        data = _load(arguments, data_key)
        if arguments.level == "individual":
            evidence, check = igt.individual_evidence(key, data, progress=True)
            report = _Report(evidence, output.participant_table(data.subjects, evidence, check), {}, {})
        else:
            report = _hierarchical(arguments, key, data)
    evidence, text, extra, others = report
    results = {"the estimate": evidence, **others}
    # Print first: a failed write must not lose the result.
    print(json.dumps(output.summary(evidence) | {"n_subjects": data.n_subjects} | extra) if arguments.json else text)
    if arguments.json or arguments.level == "individual":
        output.warn_of(results)
    if arguments.csv:
        output.write_csv(arguments.csv, data.subjects, evidence, check)
    if arguments.save:
        _with_fingerprint(evidence, data).save(arguments.save)
    return all(np.all(result.reliable) for result in results.values())
