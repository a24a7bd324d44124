"""A CSV file of draws as a table of numbers, with its comments."""

import array
import collections
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxbridge import _limits as limits
from jaxbridge._errors import InputError
from jaxbridge._files import text
from jaxbridge._files.delimited import Delimited
from jaxbridge._files.numbers import HUNDREDS, read_number
from jaxbridge._files.table import HEADER_SEARCH_ROWS, Row, below_header
from jaxbridge._files.text import MISSING, shown
from jaxbridge._sources.draw_files.chains import CHAIN_COLUMNS, Table

_MAX_TEXT_BYTES = 2**30  # unpacked; text is held in memory while it is read
_LONGEST_NAME = 200  # characters; past it, a bracket was never going to be closed
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(MISSING, math.nan)


def read_text(path: Path, notes: list[str]) -> str:
    content = text.decode(text.read_bytes(path, _MAX_TEXT_BYTES), str(path), notes)
    if text.ends_mid_line(content) and not content[content.rfind("\n") + 1 :].startswith("#"):
        notes.append(f"{path} ends without a line end; if it was cut off, its last number is wrong.")
    return content


def read_value(cell: str) -> float | None:
    """A number, or one of the words that samplers write for one."""
    try:
        return None if "_" in cell else float(cell.replace("−", "-"))
    except ValueError:
        reading = read_number(cell)
        return reading.value if reading else _WORDS.get(cell.lower())


def read_table(path: Path, notes: list[str]) -> tuple[Table, dict[int, str]]:
    """The table, and its comments by row number."""
    source, most_cells = str(path), limits.MAX_DRAW_FILE_BYTES // 8
    file = Delimited(read_text(path, notes), source, most_rows=limits.MAX_DRAWS, most_cells=most_cells)
    rows = iter(file)
    header, first = _find_header(rows, file.comments, source, notes)
    named = _rejoined(header, file.separator)
    names, rows = below_header(source, header, named, itertools.chain([first], rows))
    limits.check_limit(f"{source}: the number of columns", len(names), limits.MAX_PARAMETERS, "Save fewer.")
    if len(names) > len(named) and (read_value(first.cells[0]) or 0) % 1:
        raise InputError(f"{source}, row {first.number}: the row has one cell more than the header. Name every column.")
    return _RowReader(source, names, first, notes).table(rows), file.comments


def _find_header(rows: Iterator[Row], comments: dict[int, str], source: str, notes: list[str]) -> tuple[Row, Row]:
    """The header and the first row of draws."""
    above: list[Row] = []
    for row in itertools.islice(rows, HEADER_SEARCH_ROWS):
        numbers = sum(cell.lower() not in MISSING and read_value(cell) is not None for cell in row.cells)
        if 2 * numbers > row.filled or (numbers and above and _could_head(above[-1], row)):
            names = comments.get(row.number - 1, "").lstrip("#").replace(",", " ").split()
            if not above and len(names) == row.width and not any(map(read_value, names)):  # as Cobaya writes it
                return Row(row.number - 1, names), row
            if not above:
                raise InputError(f"{source}, row {row.number}: expected a header that names the parameters.")
            if len(above) > 1:
                if 1 < above[-2].width == above[-1].width:
                    raise InputError(f"{source}, row {above[-1].number}: expected numbers below the header.")
                notes.append(f"{source}: the text above the header in row {above[-1].number} was ignored.")
            return above[-1], row
        above.append(row)
    raise InputError(f"{source} holds no draws. Expected a header, then a row of numbers for each draw.")


def _could_head(previous: Row, row: Row) -> bool:
    """A header may lack the name of one column. A title of one cell above "Seed,1" is no header."""
    return previous.filled >= row.filled - 1 and not previous.width == 1 < row.width


def _rejoined(header: Row, separator: str) -> list[str]:
    """Undo the split of an unquoted theta[1,2]."""
    names: list[str] = []
    for cell in header.cells[: header.width]:
        last = names[-1] if names else ""
        if separator in ", " and len(last) < _LONGEST_NAME and last.count("[") > last.count("]"):
            names[-1] += separator + cell
        else:
            names.append(cell)
    return names


class _RowReader:
    """Turns rows into numbers. A column that begins with text is coded by its labels."""

    def __init__(self, source: str, names: list[str], first: Row, notes: list[str]) -> None:
        self.source, self.names, self.first, self.notes = source, names, first, notes
        self.labels: dict[int, dict[str, int]] = {
            column: {} for column, cell in enumerate(first.cells[: len(names)]) if read_value(cell) is None
        }
        self.decimal_marks: set[str] = set()
        self.ambiguous: dict[tuple[str, int], list[int]] = collections.defaultdict(list)  # rows, by mark and column
        self.first_gap = ""

    def table(self, rows: Iterator[Row]) -> Table:
        values, row_numbers = array.array("d"), array.array("q")
        for row in rows:
            values.extend(self._numbers(row))
            row_numbers.append(row.number)
        table = Table(
            self.source, self.names, np.frombuffer(values).reshape(-1, len(self.names)), np.array(row_numbers)
        )
        self._settle_thousands(table)
        if dropped := [column for column in self.labels if self.names[column].lower() not in CHAIN_COLUMNS]:
            self.notes.append(f"Columns of text left out: {text.listed(shown(self.names[i]) for i in dropped)}.")
            table = table.without(dropped)
        if self.first_gap:
            self.notes.append(f"{self.first_gap}: this and any other missing value was read as NaN.")
        return table

    def _place(self, row: int, column: int) -> str:
        return f"{self.source}, row {row}, column {column + 1} ({shown(self.names[column] or 'index')})"

    def _numbers(self, row: Row) -> list[float]:
        cells = row.cells[: len(self.names)]
        if not self.labels and self.decimal_marks == {"."} and "_" not in "".join(cells):
            try:
                return list(map(float, cells))
            except ValueError:
                pass  # the slow way says which cell it is
        return [self._number(row, column, cell) for column, cell in enumerate(cells)]

    def _number(self, row: Row, column: int, cell: str) -> float:
        number, is_missing = read_value(cell), cell.lower() in MISSING
        if column in self.labels:
            if number is not None and not is_missing:
                row, cell = self.first, self.first.cells[column]
                raise InputError(f"{self._place(row.number, column)}: expected a number, got {shown(cell)}.")
            return math.nan if is_missing else self.labels[column].setdefault(cell, len(self.labels[column]))
        if number is None:
            raise InputError(f"{self._place(row.number, column)}: expected a number, got {shown(cell)}.")
        if is_missing:
            self.first_gap = self.first_gap or self._place(row.number, column)
            return number
        reading = read_number(cell)
        if reading and reading.is_ambiguous and reading.mark not in self.decimal_marks:
            self.ambiguous[reading.mark, column].append(row.number)
        elif reading and reading.mark:
            self.decimal_marks.add(reading.mark)
        if len(self.decimal_marks) > 1:
            raise self._mixed_marks(row.number, column)
        return number

    def _mixed_marks(self, row: int, column: int) -> InputError:
        return InputError(
            f"{self._place(row, column)}: the file has both points and commas in its numbers, and either could mark "
            "decimals. Save it with one decimal mark and no thousands separators."
        )

    def _settle_thousands(self, table: Table) -> None:
        """A cell such as 1,250 was read as 1.25. It means 1250 if the file and its column say so."""
        marks = self.decimal_marks or {mark for mark, _ in self.ambiguous}
        for (mark, column), rows in self.ambiguous.items():
            is_open = np.isin(table.row_numbers, rows)
            values, others = table.values[is_open, column], table.values[~is_open, column]
            passes_a_thousand = (np.abs(others) >= HUNDREDS).any() and (np.abs(values) < 10).any()  # 998, then 1,002
            if marks == {mark} and (self.decimal_marks or not passes_a_thousand):
                continue
            if len(marks) > 1 or (others % 1 > 0).any():
                raise self._mixed_marks(rows[0], column)
            table.values[is_open, column] = np.round(1000 * values)
            self.notes.append(f"{self._place(rows[0], column)}: {mark!r} was read as separating thousands.")
