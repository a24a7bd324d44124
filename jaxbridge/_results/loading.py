"""Reading a saved result back. Nothing in the file is trusted until it has been checked."""

import json
import os
from typing import TypeVar

import numpy as np

from jaxbridge._errors import InputError
from jaxbridge._limits import MAX_RESULT_FILE_BYTES, check_limit
from jaxbridge._results.evidence import Diagnostics, Evidence, Record, array_fields, broadcast
from jaxbridge._results.files import DTYPES, FORMAT, FORMAT_VERSION, SAVE_IN_SLICES, checksum

T = TypeVar("T")

_NON_FINITE = {"nan": np.nan, "inf": np.inf, "-inf": -np.inf}
_BLOCK_BYTES = 2**20
_LONGEST_CAUSE = 200  # characters: the cause may quote the file


def _typed(value: object, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ValueError(f"found {type(value).__name__} where {kind.__name__} belongs")
    return value


def _tuple_of(values: object, kind: type[T]) -> tuple[T, ...]:
    return tuple(_typed(value, kind) for value in _typed(values, list))


def _decode_arrays(entries: dict, owner: type, batch: tuple[int, ...]) -> dict:
    """The fields that both the file and this release know."""
    decoded = {}
    for name, default in array_fields(owner).items():
        if name not in _typed(entries, dict):
            continue
        entry = entries[name]
        shape = _tuple_of(entry["shape"], int)
        if entry["dtype"] not in DTYPES:
            raise ValueError(f"{name} has an unknown dtype")
        if shape[: len(batch)] != batch or len(shape) != len(batch) + default.ndim or min(shape, default=0) < 0:
            raise ValueError(f"{name} has the wrong shape")
        values = [value if type(value) in (int, float, bool) else _NON_FINITE[value] for value in entry["values"]]
        decoded[name] = np.array(values, entry["dtype"]).reshape(shape)[()]
    return decoded


def _decode_setting(value: object) -> object:
    if isinstance(value, list):
        return tuple(_decode_setting(item) for item in value)
    return _NON_FINITE[value["float"]] if isinstance(value, dict) else value


def _decode(content: dict) -> Evidence:
    batch = _tuple_of(content["estimate"]["log_ml"]["shape"], int)
    estimate = _decode_arrays(content["estimate"], Evidence, batch)
    if estimate["status"].dtype.kind != "i":  # a missing status must not default to "reliable"
        raise ValueError("status is not a signed integer")
    record = Record(
        settings=tuple((name, _decode_setting(value)) for name, value in _typed(content["settings"], dict).items()),
        notes=_tuple_of(content["notes"], str),
        improper=_tuple_of(content["improper"], str),
        sites=tuple((_typed(name, str), _tuple_of(shape, int)) for name, shape in content["sites"]),
        version=_typed(content["library_version"], str),
        mode_sites=tuple((_typed(name, str), _tuple_of(shape, int)) for name, shape in content.get("mode_sites", ())),
    )
    diagnostics = Diagnostics(**_decode_arrays(content["diagnostics"], Diagnostics, batch))
    method = _typed(content["method"], str)
    return broadcast(Evidence(**estimate, diagnostics=diagnostics, method=method, _record=record), batch)


def _read(path: str | os.PathLike[str]) -> bytearray:
    what, mend = f"The size of {path} in bytes", f"Check that it is a saved result. {SAVE_IN_SLICES}"
    data = bytearray()
    with open(path, "rb") as stream:
        check_limit(what, os.fstat(stream.fileno()).st_size, MAX_RESULT_FILE_BYTES, mend)
        while block := stream.read(_BLOCK_BYTES):
            if not data and FORMAT.encode() not in block:
                break
            data += block
            check_limit(what, len(data), MAX_RESULT_FILE_BYTES, mend)  # a pipe states no size
    if not data:
        raise InputError(f"{path} is not a saved jaxbridge result. Give a file that Evidence.save wrote.")
    return data


def load(path: str | os.PathLike[str]) -> Evidence:
    """Read a result that `Evidence.save` wrote. It needs no model and runs no code from the file.

    The arrays are NumPy's, in the dtypes that they were saved in, whatever JAX's precision is.

    Raises:
        InputError: The file is not a result, or is damaged, too large, or of a newer format.
        OSError: It cannot be read.
    """
    data = _read(path)
    try:
        document = json.loads(data)
        version = _typed(document["version"], int)
        if document["format"] != FORMAT or version < 1:
            raise ValueError("its header is wrong")
        if version <= FORMAT_VERSION:
            if document["sha256"] != checksum(document["content"]):
                raise ValueError("its checksum does not match")
            return _decode(document["content"])
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged ({cause[:_LONGEST_CAUSE]}). Restore it from a copy, or delete it and estimate again."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this jaxbridge reads up to {FORMAT_VERSION}. "
        "Install a newer jaxbridge."
    )
