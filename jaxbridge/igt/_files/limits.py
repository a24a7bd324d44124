"""Limits on IGT files. Each is checked before the memory that it guards is allocated."""

from jaxbridge import InputError

MAX_FILE_BYTES = 128 * 2**20  # on disk, and unpacked
MAX_ROWS = 1_100_000  # just over a full Excel sheet
MAX_CELLS = 10_000_000
MAX_TRIALS = 10_000_000  # participants times the trials of the longest
MAX_R_OBJECTS = 1_000_000  # every string counts as one
MAX_XML_TAGS = 8_000_000
MAX_FILES = 1_000  # tables in a folder, sheets or parts in a workbook


class Budget:
    """A running count that refuses to pass its limit."""

    def __init__(self, source: str, what: str, limit: int) -> None:
        self.source, self.what, self.limit, self.spent = source, what, limit, 0

    def spend(self, count: int) -> None:
        self.spent += max(count, 0)
        if self.spent > self.limit:
            raise InputError(
                f"{self.source} is over the limit of {self.limit:,} {self.what}. "
                "Check that it is the right one, or save the trials on their own."
            )
