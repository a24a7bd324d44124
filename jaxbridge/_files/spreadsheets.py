"""The sheets of an Excel workbook. Formulas give their saved values; nothing is run."""

import io
import warnings
import zipfile
from typing import Any

from jaxbridge._errors import InputError
from jaxbridge._files import limits
from jaxbridge._files.numbers import number_as_text
from jaxbridge._files.table import Row, Table


def excel_tables(content: bytes, source: str) -> list[Table]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            checked = _unpacked(content, source)
            book = openpyxl.load_workbook(checked, read_only=True, data_only=True, keep_links=False)
            return _sheets(book, source)
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each raise many kinds
        raise InputError(
            f"{source} is not an Excel workbook (.xlsx), or is damaged or cut off. Save it as .xlsx or CSV."
        ) from error


def _unpacked(content: bytes, source: str) -> io.BytesIO:
    """An uncompressed copy, read in small blocks so that no declared size has to be believed."""
    size = limits.Budget(source, "bytes when unpacked", limits.MAX_FILE_BYTES)
    tags = limits.Budget(source, "XML tags", limits.MAX_XML_TAGS)
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as packed, zipfile.ZipFile(copy, "w") as unpacked:
        limits.check(source, "parts", len(packed.infolist()), limits.MAX_FILES)
        for member in packed.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("Excel only deflates, and zipfile bounds no other method")
            part = bytearray()
            with packed.open(member) as stream:
                while block := stream.read(2**16):
                    size.spend(len(block))
                    tags.spend(block.count(b"<"))
                    part += block
            if b"<!ENTITY" in part.replace(b"\0", b""):  # also in UTF-16
                raise zipfile.BadZipFile("XML entities can expand without bound, and Excel writes none")
            unpacked.writestr(member.filename, part)
    return copy


def _sheets(book: Any, source: str) -> list[Table]:
    limits.check(source, "sheets", len(book.worksheets), limits.MAX_FILES)
    row_budget = limits.Budget(source, "rows", 3 * limits.MAX_ROWS)
    cell_budget = limits.Budget(source, "cells", limits.MAX_CELLS)
    tables = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # a wrong declared range would hide rows
        rows = []
        for number, stored in enumerate(sheet.iter_rows(), 1):
            row_budget.spend(1)
            cell_budget.spend(len(stored))
            row = Row(number, [_as_typed(cell) for cell in stored])
            if row.width:
                rows.append(Row(number, row.cells[: row.width]))
        if rows:
            tables.append(Table(f"{source}, sheet {sheet.title!r}", sheet.title, rows))
    return tables


def _as_typed(cell: Any) -> str:
    if cell.value is None:
        return ""
    if type(cell.value) not in (int, float):
        return str(cell.value).strip()
    text = number_as_text(cell.value)
    is_zero_padded = set(cell.number_format) == {"0"}  # the format 000 shows 7 as 007
    return text.zfill(min(len(cell.number_format), 30)) if is_zero_padded and text.isdigit() else text
