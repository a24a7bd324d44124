"""A batch's results, written as they come and read back when it is resumed."""

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbridge._errors import InputError
from jaxbridge._posterior.posterior import Posterior
from jaxbridge._results.evidence import Evidence, with_settings
from jaxbridge._results.loading import load
from jaxbridge._types import Array

_NAME = re.compile(r"members-(\d+)-(\d+)\.json")
_ADDRESS = re.compile(r"0x[0-9a-f]+")  # of a Python object, which differs from run to run


def _digest(text: str, arrays: PyTree[Array]) -> str:
    whole = hashlib.sha256(_ADDRESS.sub("", text).encode())
    for array in jax.tree.leaves(arrays):
        whole.update(np.ascontiguousarray(array).tobytes())
    return whole.hexdigest()[:16]


class Folder:
    """Each file is an ordinary saved result for a range of members, with a digest of what it was made from."""

    def __init__(self, path: str | os.PathLike[str], data: PyTree[Array], first: int) -> None:
        self.path, self.data, self.first, self.model = Path(path), data, first, ""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"save= must name a folder that exists or can be made. {error}") from error

    def identify(self, example: Posterior | None) -> None:
        """The density of one member stands for the model, so that a changed prior is noticed."""
        if example is not None:
            self.model = _digest(str(example._target.program.closed.jaxpr), example._target.inputs[0])

    def _stamp(self, members: range) -> str:
        return _digest(self.model, jax.tree.map(lambda x: x[members.start : members.stop], self.data))

    def _file(self, members: range) -> Path:
        return self.path / f"members-{self.first + members.start:07d}-{self.first + members.stop - 1:07d}.json"

    def finished(self, count: int) -> Iterator[tuple[range, Evidence]]:
        """What earlier runs saved of these `count` members, in order."""
        done = 0
        for path in sorted(self.path.glob("members-*.json")):
            if not (match := _NAME.fullmatch(path.name)):
                continue
            members = range(int(match[1]) - self.first, int(match[2]) + 1 - self.first)
            if members.start < done or members.stop > count:
                continue
            if (evidence := load(path)).settings.get("batch") != self._stamp(members):
                raise InputError(f"{path} was made from other data or another model. Give save= a new folder.")
            done = members.stop
            yield members, evidence

    def write(self, members: range, evidence: Evidence) -> None:
        with_settings(evidence, batch=self._stamp(members)).save(self._file(members))
