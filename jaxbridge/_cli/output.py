"""What the commands print and write."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from jaxbridge._checks.flags import Flag
from jaxbridge._comparison.factor import BayesFactor
from jaxbridge._comparison.savage_dickey import SavageDickey
from jaxbridge._errors import InputError
from jaxbridge._files.atomic import atomic_write
from jaxbridge._results import words
from jaxbridge._results.evidence import Evidence

Result = Evidence | BayesFactor | SavageDickey

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: Path | None, others: list[Path | None]) -> None:
    """Refuse now what would otherwise fail, or destroy something, after minutes of work."""
    if path is None:
        return
    if path.is_dir() or not path.resolve().parent.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise InputError(f"{path} is named twice, and would be overwritten. Choose another output file.")


def plain(values: ArrayLike) -> object:
    """Numbers for strict JSON, which has no NaN."""
    numbers = np.asarray(values).astype(object)
    numbers[~np.isfinite(np.asarray(values))] = None
    return numbers.tolist()


def summary(evidence: Evidence) -> dict[str, object]:
    return {name: plain(getattr(evidence, name)) for name in ("log_ml", "mcse", "reliable")}


def without_repeats(text: str, printed: Iterable[str]) -> str:
    """`text` without the lines that end in a reason which has been printed already."""
    return "\n".join(line for line in text.splitlines() if not line.endswith(tuple(printed)))


def warn_of(results: Mapping[str, Result]) -> None:
    """Put the reasons on standard error, for output that has no place for them."""
    for name, result in results.items():
        for reason in result.reasons:
            print(f"Warning: {name} is not reliable. {reason}", file=sys.stderr)
        if isinstance(result, Evidence):
            for doubt in words.messages(result, Flag.MISSED_MODES):
                print(f"Warning: {doubt}", file=sys.stderr)


def participant_table(subjects: tuple[str, ...], bridge: Evidence, check: Evidence) -> str:
    names = ["".join(c if c.isprintable() else "?" for c in name) for name in subjects]
    width = max(len("participant"), *map(len, names))
    lines = [f"{'participant':<{width}}  {'log_ml':>10}  {'mcse':>7}  {'importance':>10}  reliable"]
    for name, own, other in zip(names, bridge, check, strict=True):
        verdict = "yes" if own.reliable else f"NO: {', '.join(own.flags)}"
        lines.append(f"{name:<{width}}  {own.log_ml:>10.3f}  {own.mcse:>7.4f}  {other.log_ml:>10.3f}  {verdict}")
    return "\n".join(lines)


def write_csv(path: Path, subjects: tuple[str, ...], bridge: Evidence, check: Evidence) -> None:
    """Names are quoted, and one that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["subject", "log_ml", "mcse", "reliable", "importance_log_ml", "importance_mcse"])
    for name, own, other in zip(subjects, bridge, check, strict=True):
        log_ml, mcse, *others = (round(float(x), 6) for x in (own.log_ml, own.mcse, other.log_ml, other.mcse))
        safe = "'" + name if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
        writer.writerow([safe, log_ml, mcse, own.reliable, *others])
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())
