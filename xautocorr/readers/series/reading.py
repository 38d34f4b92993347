"""The options of one reading, and its account of what was done."""

from dataclasses import dataclass, field
from pathlib import Path

import xarray as xr

# Each group under its path, which begins with "/".
Nodes = dict[str, xr.Dataset]
# A longer coordinate is not loaded.
MAX_INDEX = 10**7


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
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)
