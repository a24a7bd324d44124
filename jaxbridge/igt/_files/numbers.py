"""Numbers as people type them: decimal commas, thousands separators, currency signs."""

import functools
import math
import re
import unicodedata
from typing import NamedTuple

from jaxbridge._files.text import shown
from jaxbridge.igt._files.table import Cell

_PLAIN = re.compile(r"(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_SIGNED = re.compile(r"'?([-+]?) ?[$€£¥]? ?([-+]?)(.*?) ?[$€£¥]?(-?)")


class Reading(NamedTuple):
    value: float
    mark: str  # the decimal mark, if there is one
    is_ambiguous: bool = False  # the mark could also separate thousands, as in 1.250


@functools.lru_cache(maxsize=4096)
def read_number(text: str) -> Reading | None:
    if len(text) > 60:
        return None
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("–", "-")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    parts = _SIGNED.fullmatch(text)
    if parts is None or len(sign := parts[1] + parts[2] + parts[4]) > 1:
        return None
    digits, grouped = parts[3], _GROUPED.fullmatch(parts[3])
    if not _PLAIN.fullmatch(digits):
        if grouped is None:
            return None
        digits, grouped = digits.replace(grouped[1], ""), None
    value = float(sign + digits.replace(",", "."))
    mark = "," if "," in digits else "." if "." in digits else ""
    return Reading(value, mark, grouped is not None) if math.isfinite(value) else None


def whole_number(text: str) -> int | None:
    reading = read_number(text)
    return int(reading.value) if reading and reading.value.is_integer() else None


def read_amounts(cells: list[Cell], notes: list[str]) -> list[float]:
    """The values of the payoff cells of one table. The other cells decide what 1.250 means."""
    readings: dict[str, Reading] = {}
    for cell in cells:
        if cell.text not in readings:
            if (reading := read_number(cell.text)) is None:
                raise cell.error(f"expected an amount, got {shown(cell.text)}. Write 0 for no gain or loss.")
            readings[cell.text] = reading
    values = {text: reading.value for text, reading in readings.items()}
    clear = [reading for reading in readings.values() if not reading.is_ambiguous]
    decimal_marks = {reading.mark for reading in clear} - {""}
    has_hundreds = any(abs(reading.value) >= 100 for reading in clear)
    thousands = []
    for text, reading in readings.items():
        if not reading.is_ambiguous or not clear or decimal_marks == {reading.mark}:
            continue
        if reading.mark in decimal_marks or not has_hundreds:
            raise next(cell for cell in cells if cell.text == text).error(
                f"in {shown(text)} the {reading.mark!r} could mark decimals or thousands. "
                "Save the amounts without thousands separators."
            )
        values[text] = float(round(1000 * reading.value))
        thousands.append(text)
    if thousands:
        example = thousands[0]
        notes.append(f"Amounts such as {shown(example)} were read as thousands ({values[example]:.0f}).")
    return [values[cell.text] for cell in cells]
