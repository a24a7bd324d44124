"""A pandas data frame with a row for each draw."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxbridge._errors import InputError
from jaxbridge._files.text import listed, shown
from jaxbridge._sources.draw_files.chains import CHAIN_COLUMNS, Table
from jaxbridge._sources.draw_files.draws import check_size

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "The data frame"


def is_frame(source: object) -> bool:
    return all(hasattr(type(source), name) for name in ("columns", "iloc", "reset_index"))


def frame_table(frame: pd.DataFrame, notes: list[str]) -> Table:
    import pandas as pd

    if frame.empty:
        raise InputError(f"{_SOURCE} is empty.")
    if not all(isinstance(name, str | tuple) for name in frame.columns):
        raise InputError(f"{_SOURCE} needs columns that are named after the parameters, such as theta[1].")
    check_size(_SOURCE, frame.size)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names, columns, dropped = [], [], []
    for label, column in frame.items():
        name = str(label).strip()
        if name.lower() in CHAIN_COLUMNS and column.dtype.kind not in "iuf":
            column = pd.Series(pd.factorize(column)[0]).where(column.notna().to_numpy())
        numbers = pd.to_numeric(column, errors="coerce") if column.dtype.kind == "O" else column
        if numbers.dtype.kind not in "biuf" or (column.dtype.kind == "O" and numbers.isna().all()):
            dropped.append(name)
            continue
        if (unread := (numbers.isna() & column.notna()).to_numpy()).any():
            raise InputError(
                f"{_SOURCE}, row {unread.argmax() + 1}, column {shown(name)}: "
                f"expected a number, got {shown(str(column.iloc[unread.argmax()]))}."
            )
        names.append(name)
        columns.append(numbers.to_numpy(dtype=np.float64, na_value=np.nan))
    if not columns:
        raise InputError(f"{_SOURCE} has no columns of numbers.")
    if dropped:
        notes.append(f"Columns that do not hold real numbers were left out: {listed(dropped)}.")
    return Table(_SOURCE, names, np.stack(columns, axis=1), np.arange(1, len(frame) + 1))
