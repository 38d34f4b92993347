"""Hold the options for reading files, and the record of what the readers did.

The readers pass a file around as `Nodes`, which has a dataset for each group. A file
without groups has only the root group, "/".
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import xarray as xr

from xautocorr.inputs.warning import warn

# This maps the path of each group, which begins with "/", to its dataset.
Nodes = dict[str, xr.Dataset]
Unwritten: TypeAlias = Literal["missing", "samples"] | None
# A coordinate with more entries than this is not loaded into memory as an index.
MAX_INDEX = 10**7
# Where several rows of a table make up one step, this key in the dataset's encoding
# gives their number.
ROWS_A_STEP = "rows_a_step"
# This key in a dataset's encoding lists the attributes that are physical parameters.
PARAMETERS = "parameters"
# Tables and logs report dropped rows with these phrases; see `Reading.left_out`.
OUTSIDE, CUT_OFF = "outside any table", "at the end, cut off"


@dataclass
class Reading:
    """The options that all readers get, and the notes and counts that they add."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    literal: bool = False
    """Whether to take the rows as they stand, without the conventions of their code."""
    spool: Path | None = None
    """A scratch folder to which the numbers of a text file are written. With one, the
    size of the text is not limited by memory."""
    restarts: bool = False
    """Whether a clock that stalls or goes back is a restart, however it looks."""
    unwritten: Unwritten = None
    """Whether the chunks that an archive lacks are "missing", or are "samples" that
    equal its fill value. With None, the readers decide from the data."""
    file: str = ""
    """The path of the file that is being read."""
    sign_in_another_group: str | None = None
    """The path of a column of this file that looks like a sign, but lies outside the
    group that the user chose."""
    notes: list[str] = field(default_factory=list)
    """Phrases that tell the user what was recognised and done, without repeats."""
    n_rows: int = 0
    """The number of rows that were read from tables and logs so far."""
    n_steps: int = 0
    """The number of steps that were read from archives. Each counts as a row."""
    left_out: Counter[str] = field(default_factory=Counter)
    """The number of dropped rows for each reason. A reason is a phrase that follows the
    number in a message, as in "500 of warm-up"."""

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')
        if self.unwritten not in (None, "missing", "samples"):
            raise ValueError(
                f'unwritten must be "missing" or "samples", not {self.unwritten!r}'
            )

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        warn(f"{self.file}: {text}")

    def leave_out(self, n_rows: int, reason: str) -> None:
        if n_rows:
            self.left_out[reason] += n_rows

    def fresh_copy(self) -> "Reading":
        """Return a copy with the same options, and with no notes or counts."""
        return replace(self, notes=[], n_rows=0, n_steps=0, left_out=Counter())

    def row_counts(self) -> dict[str, Any]:
        """Return the counts of kept and dropped rows, as attributes of a dataset.

        The result is empty if only archives were read and no step was dropped.
        """
        if not (self.n_rows or self.left_out):
            return {}
        total = self.n_rows + self.n_steps
        return {
            "rows_in_files": total,
            "rows_kept": total - self.left_out.total(),
            "rows_left_out": ", ".join(
                f"{n} {why}" for why, n in self.left_out.items()
            ),
        }


def count_with_noun(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 row" or "2 rows"."""
    return f"{number} {noun}" + "s" * (number != 1)
