"""Which files make up the data set."""

import collections
import dataclasses
import os
from pathlib import Path
from typing import Literal

from jaxbridge._errors import InputError
from jaxbridge._files import limits
from jaxbridge._files.load import data_files, load_tables, plain_name
from jaxbridge._files.table import Table
from jaxbridge._files.text import listed, shown
from jaxbridge.igt._data import IGTData
from jaxbridge.igt._files.data_sets import holds_trials, is_wide, read_data_sets, same_trials
from jaxbridge.igt._files.names import table_role

_EXPECTED = (
    "Expected a long table with the columns subjID, trial, choice (or deck), gain and loss, "
    "or three wide tables named choice, wi and lo."
)


def read_igt(path: str | os.PathLike[str], *, payoffs: Literal["auto", "raw", "scaled"] = "auto") -> IGTData:
    """Read trials of the Iowa gambling task from text files, an R file or an Excel workbook.

    Args:
        path: A long table, one of three wide tables (choice, wi, lo), a file that holds either, or a folder.
        payoffs: "raw" divides the payoffs by 100, "scaled" uses them as they are, and "auto" decides by
            their size.

    Returns:
        The participants in the order in which they first appear. `notes` says what was assumed.

    Raises:
        InputError: If the data are broken, ambiguous or over a limit. The message says where.
    """
    if payoffs not in ("auto", "raw", "scaled"):
        raise InputError(f'payoffs must be "auto", "raw" or "scaled", got {payoffs!r}.')
    path = Path(os.path.expanduser(path))
    try:
        groups, passed_over = _folder_tables(path) if path.is_dir() else ([_file_tables(path)], [])
    except OSError as error:
        raise InputError(f"{error.filename or path} cannot be read: {error.strerror}.") from error
    found = {name: data for tables in groups for name, data in read_data_sets(tables, payoffs).items()}
    if not found:
        raise InputError(f"{path} holds no trials{_what_instead(groups)}. {_EXPECTED}")
    (source, data), *others = found.items()
    if not all(same_trials(data, other) for _, other in others):
        raise InputError(
            f"{path} holds {len(found)} data sets that are not the same: {listed(found)}. "
            "Pass the one that you mean, as a file of its own; or, to fit them as one group, "
            "join them in one table."
        )
    passed_over += [table.label for tables in groups for table in tables if not holds_trials(table)]
    notes = [f"Read {source}; the same trials are in {listed(name for name, _ in others)}."] if others else []
    if passed_over:
        notes.append(f"Passed over, as holding no trials: {listed(passed_over)}.")
    return dataclasses.replace(data, notes=(*data.notes, *notes))


def _what_instead(groups: list[list[Table]]) -> str:
    tables = [table for tables in groups for table in tables]
    if len(tables) != 1 or not tables[0].is_text:
        return f", only: {listed(table.label for table in tables)}" if tables else ""
    if not tables[0].rows:
        return ""
    row = tables[0].rows[0]
    return f": row {row.number} is {shown(', '.join(row.cells[:20]))}"


def _tables(path: Path) -> list[Table]:
    loaded = load_tables(path)
    tables = [table for table in loaded if table.rows or table.is_text]
    stem = plain_name(path).stem
    if table_role(stem) and tables and (len(tables) == 1 or not any(map(holds_trials, tables))):
        if len(tables) > 1:
            raise InputError(f"{path} holds several tables: {listed(t.label for t in tables)}. Keep one.")
        tables[0].label = stem  # choice.xlsx says more than Sheet1
    return tables or loaded


def _file_tables(path: Path) -> list[Table]:
    """The file's tables, and the other two if it is one of three wide tables."""
    tables, role = _tables(path), table_role(plain_name(path).stem)
    if role is None or len(tables) != 1 or not is_wide(tables[0]):
        return tables
    siblings = collections.defaultdict(list)
    for other in data_files(path.parent):
        other_role = table_role(plain_name(other).stem)
        if other_role and other_role[1] == role[1] and other_role[0] != role[0]:
            siblings[other_role[0]].append(other)
    for candidates in siblings.values():
        for sibling in [other for other in candidates if other.suffix == path.suffix] or candidates:
            tables += filter(is_wide, _tables(sibling))
    return tables


def _folder_tables(folder: Path) -> tuple[list[list[Table]], list[str]]:
    """The folder's tables in groups that can hold a data set, and the files that hold none."""
    files = data_files(folder)
    limits.check(str(folder), "data files", len(files), limits.MAX_FILES)
    cells = limits.Budget(str(folder), "cells", 3 * limits.MAX_CELLS)
    wide_by_format: dict[str, list[Table]] = collections.defaultdict(list)
    groups, passed_over = [], []
    for path in files:
        tables = _tables(path)
        cells.spend(sum(len(row.cells) for table in tables for row in table.rows))
        if not any(map(holds_trials, tables)):
            passed_over.append(path.name)
        elif len(tables) == 1 and is_wide(tables[0]):
            wide_by_format["".join(path.suffixes[-1:]).lower()] += tables
        else:
            groups.append(tables)
    wide = [table for tables in wide_by_format.values() for table in tables]
    is_saved_twice = len({table_role(table.label) for table in wide}) < len(wide)
    return [*(wide_by_format.values() if is_saved_twice else [wide]), *groups], passed_over
