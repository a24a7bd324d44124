"""What the steps of the reader hand to one another."""

import dataclasses
from typing import NamedTuple

from jaxbridge import InputError
from jaxbridge._files.text import Row


class NoTrialsError(InputError):
    """A file that holds something else. In a folder it is passed over."""


@dataclasses.dataclass(eq=False)
class Table:
    """A text file, a sheet or an R object, as rows of text."""

    source: str  # how messages name it
    label: str  # the name of the file, sheet or object, which may say what it holds
    rows: list[Row]
    notes: list[str] = dataclasses.field(default_factory=list)
    is_text: bool = False  # only there can a row be short, as opposed to ending in empty cells
    ends_mid_line: bool = False
    first_column: int = 1  # 0 where R's row names come before the first column

    def cell(self, row: Row, column: int) -> "Cell":
        return Cell(row.cells[column] if column < len(row.cells) else "", self, row.number, column)


class Cell(NamedTuple):
    text: str
    table: Table
    row: int
    column: int

    @property
    def place(self) -> str:
        return f"{self.table.source}, row {self.row}, column {self.column + self.table.first_column}"

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")


class Participant(NamedTuple):
    """One participant's cells, in the order of the trials."""

    name: str
    choice: list[Cell]
    gain: list[Cell]
    loss: list[Cell]


def number_as_text(number: float) -> str:
    """Spell a stored number so that its point cannot be taken for a thousands separator."""
    text = repr(number).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text
