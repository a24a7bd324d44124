"""The file of a result: strict JSON with a checksum. docs/saving.md describes the format."""

import hashlib
import json
import math
import os
from typing import Any

import numpy as np

from jaxbridge._errors import InputError
from jaxbridge._files.atomic import atomic_write
from jaxbridge._limits import MAX_RESULT_FILE_BYTES, check_limit
from jaxbridge._results.evidence import Diagnostics, Evidence, Record, array_fields, broadcast
from jaxbridge._results.tables import require_values

FORMAT = "jaxbridge.evidence"
FORMAT_VERSION = 1

_DTYPES = {"bool", "float16", "float32", "float64"} | {
    f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)
}
_NON_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_BLOCK_BYTES = 2**20
_SLICES = "Save a large batch in slices, such as evidence[:10000]."


def _checksum(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _encode_arrays(owner: Any) -> dict[str, Any]:
    encoded = {}
    for name in array_fields(owner.__class__):
        array = np.asarray(getattr(owner, name))
        if array.dtype.name not in _DTYPES:
            raise InputError(f"{name} has dtype {array.dtype}, which cannot be saved. Use float32 or float64.")
        values = [value if math.isfinite(value) else str(value) for value in array.ravel().tolist()]
        encoded[name] = {"dtype": array.dtype.name, "shape": array.shape, "values": values}
    return encoded


def _encode_setting(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_encode_setting(item) for item in value]
    if hasattr(value, "tolist"):
        return _encode_setting(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def save(evidence: Evidence, path: str | os.PathLike[str]) -> None:
    require_values(evidence, "save()")
    evidence, record = broadcast(evidence, evidence.shape), evidence._record
    # No number takes under four bytes, so a hopeless size shows before any text is built.
    numbers = sum(np.size(getattr(evidence.diagnostics, name)) for name in array_fields(Diagnostics))
    check_limit("The least size of this file in bytes", 4 * numbers, MAX_RESULT_FILE_BYTES, _SLICES)
    content = {
        "estimate": _encode_arrays(evidence),
        "method": evidence.method,
        "library_version": record.version,
        "settings": {name: _encode_setting(value) for name, value in record.settings},
        "notes": record.notes,
        "improper": record.improper,
        "sites": [[name, [int(size) for size in shape]] for name, shape in record.sites],
        "diagnostics": _encode_arrays(evidence.diagnostics),
    }
    document = {"format": FORMAT, "version": FORMAT_VERSION, "sha256": _checksum(content), "content": content}
    data = json.dumps(document, separators=(",", ":"), allow_nan=False).encode() + b"\n"
    check_limit("The size of this file in bytes", len(data), MAX_RESULT_FILE_BYTES, _SLICES)
    try:
        with atomic_write(path) as stream:
            stream.write(data)
    except OSError as error:
        # Name the user's file rather than the scratch file.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"found {type(value).__name__} where {kind.__name__} belongs")
    return value


def _tuple_of(values: Any, kind: type) -> tuple[Any, ...]:
    return tuple(_typed(value, kind) for value in _typed(values, list))


def _decode_arrays(entries: Any, owner: type, batch: tuple[int, ...]) -> dict[str, Any]:
    """The fields that both the file and this release know."""
    decoded = {}
    for name, default in array_fields(owner).items():
        if name not in _typed(entries, dict):
            continue
        entry = entries[name]
        shape = _tuple_of(entry["shape"], int)
        if entry["dtype"] not in _DTYPES:
            raise ValueError(f"{name} has an unknown dtype")
        if shape[: len(batch)] != batch or len(shape) != len(batch) + default.ndim or min(shape, default=0) < 0:
            raise ValueError(f"{name} has the wrong shape")
        values = [value if type(value) in (int, float, bool) else _NON_FINITE[value] for value in entry["values"]]
        decoded[name] = np.array(values, entry["dtype"]).reshape(shape)[()]
    return decoded


def _decode_setting(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode_setting(item) for item in value)
    return _NON_FINITE[value["float"]] if isinstance(value, dict) else value


def _decode(content: Any) -> Evidence:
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
    )
    diagnostics = Diagnostics(**_decode_arrays(content["diagnostics"], Diagnostics, batch))
    method = _typed(content["method"], str)
    return broadcast(Evidence(**estimate, diagnostics=diagnostics, method=method, _record=record), batch)


def _read(path: str | os.PathLike[str]) -> bytearray:
    what, mend = f"The size of {path} in bytes", f"Check that it is a saved result. {_SLICES}"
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
            if document["sha256"] != _checksum(document["content"]):
                raise ValueError("its checksum does not match")
            return _decode(document["content"])
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged ({cause[:200]}). Restore it from a copy, or estimate and save again."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this jaxbridge reads up to {FORMAT_VERSION}. "
        "Install a newer jaxbridge."
    )
