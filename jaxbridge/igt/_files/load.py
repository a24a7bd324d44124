"""From a file to its tables. The content decides the format, not the extension."""

from pathlib import Path

from jaxbridge import InputError
from jaxbridge._files import text
from jaxbridge.igt._files import limits
from jaxbridge.igt._files.excel import excel_tables
from jaxbridge.igt._files.r_tables import is_r_data, r_tables
from jaxbridge.igt._files.table import Table

_COMPRESSED = (".gz", ".bz2", ".xz")
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".rdata", ".rda", ".rds")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"MATLAB": "a MATLAB file",
    b"$FL2": "an SPSS file",
    b"%PDF": "a PDF",
}


def plain_name(path: Path) -> Path:
    """The file's name without a compression suffix."""
    return Path(path.stem if path.suffix.lower() in _COMPRESSED else path.name)


def data_files(folder: Path) -> list[Path]:
    """The files that may hold tables, without hidden files and Excel's lock files."""
    files = [
        path
        for path in folder.iterdir()
        if plain_name(path).suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$")) and path.is_file()
    ]
    return sorted(files, key=text.natural_order)


def load_tables(path: Path) -> list[Table]:
    content, source, label = text.read_bytes(path, limits.MAX_FILE_BYTES), str(path), plain_name(path).stem
    for magic, description in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"{source} is {description}, which cannot be read. Save it as CSV or .xlsx.")
    if content.startswith(b"PK\x03\x04"):
        return excel_tables(content, source)
    if is_r_data(content):
        return r_tables(content, source, label)
    return [_text_table(content, source, label)]


def _text_table(content: bytes, source: str, label: str) -> Table:
    decoded, notes = text.decode(content, source)
    limits.Budget(source, "rows", limits.MAX_ROWS).spend(decoded.count("\n"))
    separator = text.find_separator(decoded)
    separators = decoded.count(separator) + (decoded.count("\t") if separator == " " else 0)
    limits.Budget(source, "cells", limits.MAX_CELLS).spend(separators)
    rows = list(text.split_rows(decoded, separator, source))
    if comments := [row.number for row in rows if text.is_comment(row)]:
        notes.append(f"{source}: rows that begin with # were taken as comments: {text.listed(comments)}.")
        rows = [row for row in rows if not text.is_comment(row)]
    return Table(source, label, rows, notes, is_text=True, ends_mid_line=text.ends_mid_line(decoded))
