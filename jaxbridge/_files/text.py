"""From the bytes of a file to rows of text, however the file was saved."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxbridge._errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "."})

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER_LIKE = re.compile(r"[-+−]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
_SEPARATOR_HINT = re.compile(r'"?sep=([\t;|, ])"?[\t;|,]*\n', re.IGNORECASE)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet counts it
    cells: list[str]


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2 or xz. Sizes are measured, never believed."""
    too_large = f"over the limit of {limit:,} bytes. Check that it is the right file, or keep less in it."
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > limit:
            raise InputError(f"{path} is {too_large}")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    opener = next((opener for magic, opener in _OPENERS.items() if content.startswith(magic)), None)
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as stream:
            size = 0
            while block := stream.read(2**20):  # a first pass that keeps nothing
                size += len(block)
                if size > limit:
                    raise InputError(f"{path} unpacks to a size {too_large}")
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError) as error:
        raise InputError(f"{path} is compressed, but damaged or cut off. Copy it again.") from error


def decode(content: bytes, source: str) -> tuple[str, list[str]]:
    """Text with plain line ends, and a note if its encoding had to be guessed."""
    encoding, notes = _encoding(content), []
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{source} is damaged or cut off: it is not valid {encoding}.") from error
        text = content.decode("cp1252", errors="backslashreplace")
        notes.append(f"{source} is not UTF-8 and was read as Windows-1252; check any accented names.")
    if "\0" in text:
        raise InputError(f"{source} is not a text file, or is damaged. Save it as CSV.")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return "utf-8"


def lines(text: str) -> Iterator[str]:
    """Each line with its end, without copying the whole text."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def find_separator(text: str) -> str:
    """The separator that leaves most cells looking like numbers; a space stands for any run of blanks."""
    if hint := _SEPARATOR_HINT.match(text):
        return hint[1]
    filled = (line[:2000].strip() for line in lines(text) if line.strip() and not line.startswith("#"))
    sample = list(itertools.islice(filled, 60))

    def score(separator: str) -> float:
        rows = csv.reader(sample, delimiter=separator, skipinitialspace=True)
        try:
            cells = [cell.strip() for row in rows if len(row) > 1 for cell in row]
        except csv.Error:
            return 0
        count = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells) + len(cells) / 1000
        # Blanks also occur inside cells, and commas inside numbers.
        return count * {" ": 0.6, ",": 0.9}.get(separator, 1)

    best = max("\t;|, ", key=score)
    is_aligned = best in "\t " and any(re.search(r"\d +[-\d]", line) for line in sample)
    return " " if is_aligned and not all("\t" in line for line in sample[-3:]) else best


def split_rows(text: str, separator: str, source: str) -> Iterator[Row]:
    """The rows that hold anything, with trimmed cells. A comment line comes as one cell."""
    comments: list[Row] = []
    inside_row = False

    def without_comments() -> Iterator[str]:
        nonlocal inside_row
        for number, line in enumerate(lines(text), 1):
            if number == 1 and _SEPARATOR_HINT.match(line):
                line = "\n"
            elif not inside_row and line.lstrip().startswith("#") and not _starts_with_cell(line, separator):
                comments.append(Row(number, [line.strip()]))
                line = "\n"
            inside_row = True
            yield (line.replace("\t", " ").strip() + "\n" if separator == " " else _trim_quoted(line, separator))

    reader = csv.reader(without_comments(), delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            if comments:
                yield comments.pop()
            elif any(cells := [cell.strip() for cell in cells]):
                yield Row(start, cells)
            start, inside_row = reader.line_num + 1, False
    except csv.Error as error:
        raise InputError(
            f"{source}, row {start}: the row cannot be split into cells ({error}). "
            "Look for a stray quotation mark, or a cut-off file."
        ) from error


def _starts_with_cell(line: str, separator: str) -> bool:
    """Whether a leading # belongs to a cell: a column called #, the participant #12, Excel's #DIV/0!."""
    if separator == " ":
        return bool(re.match(r"\s*#[^\s#]+\s+[-+]?\d", line))
    first, *rest = (cell.strip(' "\n') for cell in line[:2000].split(separator))
    if first == "#":
        return any(rest)
    is_prose = re.match(r"#[#\s]|.*=", first)
    return not is_prose and any(map(_NUMBER_LIKE.fullmatch, rest))


def _trim_quoted(line: str, separator: str) -> str:
    """Drop blanks after a closing quotation mark, which a strict reader would refuse."""
    if '"' not in line:
        return line
    return re.sub(rf'"[ \xa0]+(?={re.escape(separator)}|$)', '"', line)


def is_comment(row: Row) -> bool:
    return len(row.cells) == 1 and row.cells[0].startswith("#")


def filled_width(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def ends_mid_line(text: str) -> bool:
    return bool(text) and not text[-1].isspace()


def natural_order(name: object) -> list[str]:
    """A sort key that puts chain2 before chain10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name).lower())]


def shown(cell: str) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…") if cell else "an empty cell"


def listed(names: Any, most: int = 6) -> str:
    names = [str(name)[:200] for name in names]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name if name.isprintable() else repr(name) for name in names[:most]) + more
