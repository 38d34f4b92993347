"""Tables inside logs: rows under a header, or records of NAME = value."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from xautocorr.readers.series.reading import Reading, counted
from xautocorr.readers.series.tables import Table
from xautocorr.readers.text.fields import to_number
from xautocorr.readers.text.spooling import Rows

_NEVER = "(?!)"
# Numbers that are gathered before they are stored.
_BATCH = 2**17
_PUNCTUATION = str.maketrans("[](),", "     ")
_FIELD = re.compile(r"\([^()]*\)|\S+")


class Log(NamedTuple):
    """How a code prints its samples. The patterns match the start of a line."""

    header: str = _NEVER
    """What stands before the names of the columns."""
    announcement: str = _NEVER
    """A line that the header follows."""
    names: str = r"\S+"
    row: str = ""
    """What stands before the numbers of a row."""
    record: str = _NEVER
    """The first line of a record. A group in it is the step."""
    end: str = _NEVER
    """The end of a table or a record."""
    skip: str = _NEVER
    resume: str = _NEVER
    """From `skip` to `resume` there are no samples."""
    retract: str = _NEVER
    """A line which shows that the last table held no samples."""
    skipped: str = ""
    """What these leave out."""
    clocks: tuple[str, ...] = ()
    """Names of the column that orders the rows."""
    units: str = ""
    """Those of that column."""
    rising: bool = False
    """Whether the steps rise within a table, so that other numbers are no rows."""


def read_log(
    blocks: Iterable[str], log: Log, reading: Reading, warn: Callable[[str], None]
) -> list[Table]:
    """The tables. Those that follow each other with the same columns are one."""
    scanner = _Scanner(log, reading)
    for block in blocks:
        *lines, unfinished = block.split("\n")
        if not scanner.names and log.row and not scanner.tables:
            # A continued run may print rows before its first header.
            scanner.take(next(filter(scanner.header.match, lines), ""))
        for line in lines:
            scanner.take(line)
    cut_record = scanner.record is not None and len(scanner.record) < len(scanner.names)
    if cut_record or (scanner.inside and scanner.numbers(unfinished, whole=False)):
        scanner.record = None
        warn("the last sample is dropped because it is cut off")
    scanner.close_record()
    scanner.close_table()
    odd = f"{counted(scanner.n_odd, 'line')} not fitting the header, such as "
    odd += repr(scanner.odd[:60])
    if not scanner.tables:
        raise ValueError("it has no samples" + f", only {odd}" * bool(scanner.n_odd))
    if scanner.n_odd:
        warn(f"left out {odd}")
    return scanner.tables


class _Scanner:
    def __init__(self, log: Log, reading: Reading) -> None:
        self.log, self.reading = log, reading
        self.header, self.row = re.compile(log.header), re.compile(log.row)
        events = (
            "header",
            "announcement",
            "record",
            "end",
            "skip",
            "resume",
            "retract",
        )
        self.events = {name: re.compile(getattr(log, name)) for name in events}
        self.any_event = re.compile("|".join(f"(?:{getattr(log, e)})" for e in events))
        self.tables: list[Table] = []
        self.names: list[str] = []
        self.titles: list[str] = []  # The header, where a vector has a single name.
        self.rows = Rows(reading.spool)
        self.batch: list[list[float]] = []
        self.record: dict[str, float] | None = None
        self.inside = self.announced = self.skipping = False
        self.begin, self.last_step = 0, -np.inf
        self.n_odd, self.odd = 0, ""  # Lines that only begin like a row.

    def take(self, line: str) -> None:
        if self.any_event.match(line):
            self.react(line)
        elif self.record is not None:
            self.record |= _pairs(line)
        elif (
            self.announced
            and line[:1].isalpha() | line[:1].isspace()
            and ":" not in line
        ):
            self.open_table(line)
        elif self.inside and not self.skipping:
            self.take_row(line)

    def take_row(self, line: str) -> None:
        if row := self.numbers(line):
            ordered = self.log.rising and self.names[0] in self.log.clocks
            if not ordered or row[0] > self.last_step:
                self.last_step = row[0]
                self.add(row)
        elif self.numbers(line, whole=False):
            self.n_odd, self.odd = self.n_odd + 1, self.odd or line.strip()

    def react(self, line: str) -> None:
        found = {name: p.match(line) for name, p in self.events.items()}
        self.close_record()
        if found["skip"] or found["retract"]:
            self.reading.note(f"left out {self.log.skipped}")
        if found["retract"]:
            self.flush()
            self.rows.rewind(self.begin)
        self.skipping = bool(found["skip"] or (self.skipping and not found["resume"]))
        self.inside &= not found["end"]
        self.announced = bool(found["announcement"])
        if self.announced:
            self.flush()
            self.begin = len(self.rows)
        if header := found["header"]:
            self.open_table(line[header.end() :])
        elif (first := found["record"]) and not self.skipping:
            if self.titles:
                self.close_table()
            self.record = {"Step": float(first[1])} if first.groups() else _pairs(line)

    def open_table(self, header: str) -> None:
        titles = re.findall(self.log.names, header)
        if not titles:
            return
        if titles != self.titles:
            self.close_table()
            self.names, self.titles = titles, titles
        self.flush()
        self.begin, self.last_step = len(self.rows), -np.inf
        self.inside, self.announced = True, False

    def numbers(self, line: str, whole: bool = True) -> list[float] | None:
        """The numbers of a row; None for any other line."""
        if not (start := self.row.match(line)):
            return None
        line = line[start.end() :]
        cells = line.translate(_PUNCTUATION).split()
        if "(" in line and self.names is self.titles and "".join(cells[:1]).isdigit():
            self.names = _with_components(self.titles, line)
        if whole and len(cells) != len(self.names):
            return None
        try:
            return list(map(float, cells if whole else cells[:1]))
        except ValueError:
            # Fortran has its own exponents, and fills a field that is too narrow.
            row = [np.nan if "**" in c else to_number(c, ".") for c in cells]
            numbers = [number for number in row if number is not None]
            return numbers if len(numbers) == len(row) and cells[0].isdigit() else None

    def close_record(self) -> None:
        if record := self.record:
            if new := [name for name in record if name not in self.names]:
                self.flush()
                self.names = self.names + new
            self.add([record.get(name, np.nan) for name in self.names])
        self.record = None

    def add(self, row: list[float]) -> None:
        self.batch.append(row)
        if len(self.batch) * len(row) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        if self.batch:
            self.rows.append(np.array(self.batch).T)
        self.batch = []

    def close_table(self) -> None:
        self.flush()
        if len(self.rows):
            clock = next((c for c in self.log.clocks if c in self.names), None)
            columns = self.rows.columns(len(self.names))
            attrs = (
                {clock: {"units": self.log.units}} if clock and self.log.units else {}
            )
            self.tables.append(Table(self.names, columns, attrs=attrs, clock=clock))
            self.rows = Rows(self.reading.spool)
        self.names, self.titles, self.begin = [], [], 0


def _pairs(line: str) -> dict[str, float]:
    """The values in a line such as "1-4 NB = 1.5  EEL = 2". An overflow is NaN."""
    name, *parts = line.split("=")
    pairs = {}
    for part in parts:
        value, _, following = part.strip().partition(" ")
        number = np.nan if "**" in value else to_number(value, ".")
        if number is not None:
            pairs[" ".join(name.split())] = number
        name = following
    return pairs


def _with_components(titles: list[str], row: str) -> list[str]:
    """A name for each number, where a row has vectors such as ( 1 , 2 , 3 )."""
    cells = _FIELD.findall(row)
    if len(cells) != len(titles):
        return titles
    return [
        f"{title}.{k + 1}" if "," in cell else title
        for title, cell in zip(titles, cells, strict=True)
        for k in range(cell.count(",") + 1)
    ]
