"""A batch's results, written as they come and read back when it is resumed."""

import contextlib
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxbridge._checks.estimate import cross_check_failed
from jaxbridge._errors import InputError
from jaxbridge._estimate.batch.stamp import Inputs, Stamp
from jaxbridge._results.evidence import Evidence, with_note, with_settings
from jaxbridge._results.loading import load

_NAME = re.compile(r"members-(\d+)-(\d+)\.json")
_TRIAL_BYTES = 2**18  # about a chunk's file, since a full disk may still take an empty one
_OTHER_DRAWS = (
    "Some members were saved with other software, on another machine, or with another first=. Their data, density, key "
    "and options were verified, but their draws could not be compared exactly."
)
_UNSTAMPED = (
    "Some members come from files of an earlier jaxbridge, which do not say what they were made from. The first such "
    "file agrees with a new estimate. The key, the options, the sampler and the other files' data could not be "
    "verified; if any of these has changed, give save= a new folder."
)


def _stamp_of(evidence: Evidence) -> Stamp | None:
    """The first release wrote a digest of a trace there, which no other release can compute again."""
    text = str(evidence.settings.get("batch"))
    return Stamp(**json.loads(text)) if text.startswith("{") else None


class Folder:
    """Each file is an ordinary saved result for a range of members, with a stamp of what it was made from."""

    def __init__(self, path: str | os.PathLike[str], first: int, count: int) -> None:
        self.path, self.first, self.count = Path(path), first, count
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            if sum(map(len, self._usable())) < count:  # a finished batch may be read from anywhere
                with tempfile.TemporaryFile(dir=self.path) as trial:
                    trial.write(os.urandom(_TRIAL_BYTES))
                    trial.flush()
                    os.fsync(trial.fileno())

    def finished(self, inputs: Inputs, estimate: Callable[[range], Evidence]) -> dict[range, Evidence]:
        """What earlier runs saved of these members, in order. `estimate` serves to test files that have no stamp."""
        usable, done, tested = self._usable(), {}, False
        for members in self._saved():
            evidence = load(self._file(members))
            if stamp := _stamp_of(evidence):
                self._refuse(members, "; ".join(inputs.changed_settings(stamp)))
            if members not in usable:
                continue
            if stamp:
                self._refuse(members, next(inputs.changed_values(stamp, members), ""))
                done[members] = evidence if inputs.same_draws(stamp) else with_note(evidence, _OTHER_DRAWS)
                continue
            if not tested:
                self._refuse(members, _disagreement(evidence, estimate(members)))
                tested = True
            done[members] = with_note(evidence, _UNSTAMPED)
        return done

    def write(self, inputs: Inputs, members: range, evidence: Evidence) -> None:
        stamped = with_settings(evidence, batch=json.dumps(inputs.stamp(members)._asdict()))
        with self._writing():
            stamped.save(self._file(members))

    def _file(self, members: range) -> Path:
        return self.path / f"members-{self.first + members.start:07d}-{self.first + members.stop - 1:07d}.json"

    def _saved(self) -> list[range]:
        """The files that hold any of these members. The others belong to other parts of the batch."""
        names = filter(None, map(_NAME.fullmatch, os.listdir(self.path)))
        ends = sorted((int(name[1]) - self.first, int(name[2]) + 1 - self.first) for name in names)
        return [range(start, stop) for start, stop in ends if stop > 0 and start < self.count]

    def _usable(self) -> list[range]:
        usable: list[range] = []
        for members in self._saved():
            if members.start >= (usable[-1].stop if usable else 0) and members.stop <= self.count:
                usable.append(members)
        return usable

    def _refuse(self, members: range, change: str) -> None:
        if change:
            raise InputError(
                f"{self._file(members)} was made from other data or another model, or by another call: {change}. "
                "Repeat the call that made it, or give save= a new folder."
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to the save= folder {self.path} ({error.strerror or error}). What it holds is "
                "unharmed. Make room or allow writing, or copy it elsewhere, and the same call resumes from there."
            ) from error


def _disagreement(saved: Evidence, new: Evidence) -> str:
    failed = cross_check_failed(saved.log_ml - new.log_ml, np.hypot(saved.mcse, new.mcse)) != 0
    for member in np.flatnonzero(failed & saved.reliable):
        return f"it has a log_ml of {saved.log_ml[member]:.6g} where this call gives {new.log_ml[member]:.6g}"
    return ""
