"""What `jaxbridge ev` prints and writes."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxbridge import Evidence, InputError
from jaxbridge._files.atomic import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: Path | None, others: list[Path | None]) -> None:
    """Refuse now what would otherwise fail, or destroy something, after minutes of work."""
    if path is None:
        return
    if path.is_dir() or not path.resolve().parent.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists and is writable.")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise InputError(f"{path} is named twice, and would be overwritten. Choose another output file.")


def plain(values: Any) -> Any:
    """Numbers for strict JSON, which has no NaN."""
    numbers = np.asarray(values).astype(object)
    numbers[~np.isfinite(np.asarray(values))] = None
    return numbers.tolist()


def summary(evidence: Evidence) -> dict[str, Any]:
    return {name: plain(getattr(evidence, name)) for name in ("log_ml", "mcse", "reliable")}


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
