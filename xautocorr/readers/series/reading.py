"""The options of one reading, and its account of what was done."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import xarray as xr

from xautocorr.inputs.warning import warn

# Each group under its path, which begins with "/".
Nodes = dict[str, xr.Dataset]
Unwritten: TypeAlias = Literal["missing", "samples"] | None
# A longer coordinate is not loaded.
MAX_INDEX = 10**7
# In the encoding of a dataset whose steps each took several rows of a file: how many.
ROWS_A_STEP = "rows_a_step"
# In the encoding of a dataset: the attributes that are parameters of its system.
PARAMETERS = "parameters"
# Reasons to leave rows out that tables and logs share.
OUTSIDE, CUT_OFF = "outside any table", "at the end, cut off"


@dataclass
class Reading:
    """What the readers of all formats are told, and what they tell."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    literal: bool = False
    """Whether to take the rows as they stand."""
    spool: Path | None = None
    """A folder that keeps the numbers of a text, which can then be of any size."""
    restarts: bool = False
    """Whether a clock that stalls or goes back is a restart, however it looks."""
    unwritten: Unwritten = None
    """What the chunks that an archive lacks are, if the user has said."""
    file: str = ""
    """The one that is being read."""
    sign_in_another_group: str | None = None
    """A column of that file that looks like a sign, outside the chosen group."""
    notes: list[str] = field(default_factory=list)
    n_rows: int = 0
    """The lines of numbers in the tables and logs so far."""
    n_steps: int = 0
    """The steps in the archives, which stand for their rows."""
    left_out: Counter[str] = field(default_factory=Counter)
    """Those of them that are no samples, under words that follow their count."""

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
        """The same options, with nothing told yet."""
        return replace(self, notes=[], n_rows=0, n_steps=0, left_out=Counter())

    def rows(self) -> dict[str, Any]:
        """The account of the rows, as attributes. A whole archive needs none."""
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
