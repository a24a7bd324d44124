"""A CSV file of draws as a table of numbers, with its comments."""

import array
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbridge import _limits as limits
from jaxbridge._errors import InputError
from jaxbridge._files import text
from jaxbridge._files.text import Row, shown
from jaxbridge._sources.draw_files.chains import CHAIN_COLUMNS, Table
from jaxbridge._sources.draw_files.draws import check_size

MAX_TEXT_BYTES = 2**30  # unpacked; text is held in memory while it is read
MAX_LINE_CHARACTERS = 64 * limits.MAX_PARAMETERS
_MAX_SEPARATORS = 4 * limits.MAX_PARAMETERS
_MAX_TITLE_ROWS = 100
_MAX_COMMENTS = 10_000
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(text.MISSING, math.nan)
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?")


class Comment(NamedTuple):
    rows_before: int
    text: str


def read_text(path: Path, notes: list[str]) -> str:
    content, encoding_notes = text.decode(text.read_bytes(path, MAX_TEXT_BYTES), str(path))
    notes += encoding_notes
    if content.count("\n") > limits.MAX_DRAWS or any(len(s) > MAX_LINE_CHARACTERS for s in text.lines(content)):
        raise InputError(
            f"{path} is over the limit of {limits.MAX_DRAWS:,} rows or {MAX_LINE_CHARACTERS:,} characters a row."
        )
    if text.ends_mid_line(content) and not content[content.rfind("\n") + 1 :].startswith("#"):
        notes.append(f"{path} ends without a line end; if it was cut off, its last number is wrong.")
    return content


def read_number(cell: str) -> float | None:
    cell = cell.lower().replace("−", "-")
    if cell in _WORDS:
        return _WORDS[cell]
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)
    except ValueError:
        return None


def read_table(content: str, source: str, notes: list[str]) -> tuple[Table, list[Comment]]:
    separator = text.find_separator(content)
    check_size(source, content.count(separator) + content.count("\n"))
    if separator != " ":  # counted before a row is split; names such as a[1,2,3] hold separators too
        widest = max((line.count(separator) for line in text.lines(content)), default=0)
        limits.check_limit(f"{source}: the number of separators in a row", widest, _MAX_SEPARATORS, "Save fewer.")
    comments: list[Comment] = []
    row_numbers = array.array("q")

    def without_comments() -> Iterator[Row]:
        for row in text.split_rows(content, separator, source):
            if not text.is_comment(row):
                yield row
            elif len(comments) < _MAX_COMMENTS:
                comments.append(Comment(len(row_numbers), row.cells[0][:1000]))

    rows = without_comments()
    header, first = _find_header(rows, source, notes)
    names = _column_names(header, first, separator)
    limits.check_limit(f"{source}: the number of columns", len(names), limits.MAX_PARAMETERS, "Save fewer.")
    reader = _RowReader(source, names, first)
    values = array.array("d")
    for row in itertools.chain([first], rows):
        if row.cells != header.cells:  # files that were joined end to end repeat it
            values.extend(reader.numbers(row))
            row_numbers.append(row.number)
    table = Table(source, names, np.frombuffer(values).reshape(-1, len(names)), np.array(row_numbers))
    if len(names) > len(_rejoined(header.cells, separator)):
        reader.check_row_names(table)
    if dropped := [names[column] for column in reader.labels if names[column].lower() not in CHAIN_COLUMNS]:
        notes.append(f"Columns of text left out: {text.listed(map(shown, dropped))}.")
    if reader.first_gap:
        notes.append(f"{reader.first_gap}: this and any other missing value was read as NaN.")
    kept = [i for i, name in enumerate(names) if i not in reader.labels or name.lower() in CHAIN_COLUMNS]
    return table.keep(kept) if dropped else table, comments


def _find_header(rows: Iterator[Row], source: str, notes: list[str]) -> tuple[Row, Row]:
    """The header and the first row of draws."""
    above: list[Row] = []
    for row in itertools.islice(rows, _MAX_TITLE_ROWS):
        numbers = sum(cell.lower() not in text.MISSING and read_number(cell) is not None for cell in row.cells)
        filled = sum(map(bool, row.cells))
        is_below_header = bool(above) and sum(map(bool, above[-1].cells)) >= filled - 1
        if 2 * numbers > filled or (numbers and is_below_header and not _is_title(row, above[-1])):
            if not above:
                raise InputError(f"{source}, row {row.number}: expected a header that names the parameters.")
            if len(above) > 1:
                if 1 < text.filled_width(above[-2].cells) == text.filled_width(above[-1].cells):
                    raise InputError(f"{source}, row {above[-1].number}: expected numbers below the header.")
                notes.append(f"{source}: the text above the header in row {above[-1].number} was ignored.")
            return above[-1], row
        above.append(row)
    raise InputError(f"{source} holds no draws. Expected a header, then a row of numbers for each draw.")


def _is_title(row: Row, previous: Row) -> bool:
    """A line such as "Seed,1" below a title of one cell."""
    return text.filled_width(previous.cells) == 1 and text.filled_width(row.cells) > 1


def _rejoined(cells: list[str], separator: str) -> list[str]:
    """Undo the split of an unquoted theta[1,2]."""
    names: list[str] = []
    for cell in cells[: text.filled_width(cells)]:
        if separator in ", " and names and len(names[-1]) < 200 and names[-1].count("[") > names[-1].count("]"):
            names[-1] += separator + cell
        else:
            names.append(cell)
    return names


def _column_names(header: Row, first: Row, separator: str) -> list[str]:
    names = _rejoined(header.cells, separator)
    # R's write.table leaves the row names out of the header.
    return ["", *names] if text.filled_width(first.cells) == len(names) + 1 else names


class _RowReader:
    """Turns rows into numbers. A column that begins with text is coded by its labels."""

    def __init__(self, source: str, names: list[str], first: Row) -> None:
        self.source, self.names, self.first = source, names, first
        self.labels: dict[int, dict[str, int]] = {
            column: {} for column, cell in enumerate(first.cells[: len(names)]) if read_number(cell) is None
        }
        self.decimal_marks: set[str] = set()
        self.first_gap = ""

    def place(self, row: Row, column: int) -> str:
        return f"{self.source}, row {row.number}, column {column + 1} ({shown(self.names[column] or 'index')})"

    def numbers(self, row: Row) -> list[float]:
        width = len(self.names)
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{self.source}, row {row.number}: the row has {len(row.cells)} cells where the header has "
                f"{width}. Is the file cut off, or still being written?"
            )
        cells = row.cells[:width]
        if not self.labels and self.decimal_marks == {"."} and "_" not in "".join(cells):
            try:
                return list(map(float, cells))
            except ValueError:
                pass  # the slow way says which cell it is
        return [self._number(row, column, cell) for column, cell in enumerate(cells)]

    def _number(self, row: Row, column: int, cell: str) -> float:
        number, is_missing = read_number(cell), cell.lower() in text.MISSING
        if column in self.labels:
            if number is not None and not is_missing:
                row, cell = self.first, self.first.cells[column]
                raise InputError(f"{self.place(row, column)}: expected a number, got {shown(cell)}.")
            return math.nan if is_missing else self.labels[column].setdefault(cell, len(self.labels[column]))
        if number is None:
            raise InputError(f"{self.place(row, column)}: expected a number, got {shown(cell)}.")
        if is_missing:
            self.first_gap = self.first_gap or self.place(row, column)
            return number
        self.decimal_marks.update(mark for mark in ".," if mark in cell)
        if len(self.decimal_marks) > 1:
            raise InputError(
                f"{self.place(row, column)}: with {shown(cell)} the file has both points and commas in its "
                "numbers. Save it with one decimal mark and no thousands separators."
            )
        return number

    def check_row_names(self, table: Table) -> None:
        """An extra cell in every row is R's row name only if it looks like one."""
        first = table.values[:, 0]
        if len(np.unique(first)) < len(first) or (first != np.floor(first)).any():
            raise InputError(
                f"{self.source}, row {self.first.number}: the row has one cell more than the header. "
                "Name every column, and quote numbers that have a decimal comma."
            )
