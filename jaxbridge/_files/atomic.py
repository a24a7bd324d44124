"""Files that are either written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a scratch file that replaces `path` only once all of it is on disk."""
    final = Path(os.path.realpath(path))
    if final.exists() and not final.is_file():
        # Renaming would destroy a device or a pipe such as /dev/stdout.
        with open(final, "wb") as stream:
            yield stream
        return
    scratch = final.with_name(f".jaxbridge-{secrets.token_hex(6)}.tmp")
    try:
        with open(scratch, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if final.exists():
            shutil.copymode(final, scratch)
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)
