"""From the bytes of a file to its text, however the file was saved."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType

from jaxbridge._errors import InputError
from jaxbridge._files import limits

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "."})

_OPENERS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
    b"\x28\xb5\x2f\xfd": lambda stream: zstd().ZstdFile(stream),
}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF16_SAMPLE = 400  # bytes
_LONGEST_CELL, _LONGEST_NAME = 40, 200  # characters that a message quotes


def zstd() -> ModuleType:
    return importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz or zstd. Sizes are measured, never believed."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}.")
        limits.check(str(path), "bytes", path.stat().st_size, limit)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    opener = next((opener for magic, opener in _OPENERS.items() if content.startswith(magic)), None)
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as stream:
            size = limits.Budget(f"What {path} unpacks to", "bytes", limit)
            while block := stream.read(2**20):  # a first pass that keeps nothing
                size.spend(len(block))
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd().ZstdError, MemoryError) as error:
        raise InputError(f"{path} is compressed, but damaged or cut off. Copy it again.") from error


def decode(content: bytes, source: str, notes: list[str]) -> str:
    """Text with plain line ends. An encoding that had to be guessed is noted."""
    encoding = _encoding(content)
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
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[0:_UTF16_SAMPLE:2], content[1:_UTF16_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return "utf-8"


def lines(text: str) -> Iterator[str]:
    """Each line with its end, without copying the whole text."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def ends_mid_line(text: str) -> bool:
    return bool(text) and not text[-1].isspace()


def natural_order(name: object) -> list[str]:
    """A sort key that puts chain2 before chain10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name).lower())]


def shown(cell: str) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    return repr(cell if len(cell) <= _LONGEST_CELL else cell[:_LONGEST_CELL] + "…") if cell else "an empty cell"


def listed(items: Iterable[object], most: int = 6) -> str:
    names = [str(name)[:_LONGEST_NAME] for name in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name if name.isprintable() else repr(name) for name in names[:most]) + more
