"""Hold the options for reading files, and the record of what the readers did."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import xarray as xr

from xautocorr.inputs.warning import warn

# This maps the path of each group, which begins with "/", to its dataset.
Nodes = dict[str, xr.Dataset]
Unwritten: TypeAlias = Literal["missing", "samples"] | None
# A coordinate with more entries than this is not loaded.
MAX_INDEX = 10**7
# This key in a dataset's encoding gives the rows of the file that make up one step.
ROWS_A_STEP = "rows_a_step"
# This key in a dataset's encoding lists the attributes that are physical parameters.
PARAMETERS = "parameters"
# Tables and logs share these reasons for leaving rows out.
OUTSIDE, CUT_OFF = "outside any table", "at the end, cut off"


@dataclass
class Reading:
    """The options that all readers get, and the notes and counts that they add."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    literal: bool = False
    """Whether to take the rows as they stand."""
    spool: Path | None = None
    """A scratch folder for the numbers of a text file, which lifts the size limit."""
    restarts: bool = False
    """Whether a clock that stalls or goes back is a restart, however it looks."""
    unwritten: Unwritten = None
    """What the chunks that an archive lacks are, if the user has said."""
    file: str = ""
    """The path of the file that is being read."""
    sign_in_another_group: str | None = None
    """A column of that file that looks like a sign, outside the chosen group."""
    notes: list[str] = field(default_factory=list)
    n_rows: int = 0
    """The number of rows that were read from tables and logs so far."""
    n_steps: int = 0
    """The number of steps that were read from archives. Each counts as a row."""
    left_out: Counter[str] = field(default_factory=Counter)
    """The number of dropped rows by reason, which is worded to follow the number."""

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

    def afresh(self) -> "Reading":
        """Return a copy with the same options, and with no notes or counts."""
        return replace(self, notes=[], n_rows=0, n_steps=0, left_out=Counter())

    def rows(self) -> dict[str, Any]:
        """Return the row counts as attributes. An archive that lost none has none."""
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


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)
