"""Extract the tables from a simulation's log.

A sample is either a row under a header, or a *record*: several lines of named values. A
*frame* is a line with a step, followed by several rows that belong to that step.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xautocorr.formatting import listed
from xautocorr.readers.series.reading import CUT_OFF, OUTSIDE, Reading, counted
from xautocorr.readers.series.tables import Table
from xautocorr.readers.text.fields import is_mostly_numbers, is_number, to_number
from xautocorr.readers.text.spooling import SpooledRows
from xautocorr.readers.text.table_layout import rows_in

_NEVER = "(?!)"
# This many numbers are gathered before they are stored.
_BATCH = 2**17
_PUNCTUATION = str.maketrans("[](),", "     ")
_NUMBERS = re.compile(r"[-+.\s]*\d[-+.\deE\s]*$")
_FIELD = re.compile(r"\([^()]*\)|\S+")
# In Fortran's fixed fields, a minus sign may follow the number before it directly.
_FIXED_FIELD = re.compile(r"\*+|-?[^\s*-]+(?:(?<=[ED])-\d+)?")
# A record of bare numbers has at most so many lines. Their lengths must repeat for so
# many records, which damage to a table does not do.
_LONGEST_RECORD, _FEWEST_RECORDS = 200, 5


class Log(NamedTuple):
    """How a code prints its samples. The patterns match the start of a line."""

    header: str = _NEVER
    """The text that precedes the names of the columns."""
    announcement: str = _NEVER
    """A line that comes before the header."""
    names: str = r"\S+"
    row: str = ""
    """The text that precedes the numbers of a row."""
    record: str = _NEVER
    """The first line of a record. If the pattern has a group, that is the step."""
    part: str = _NEVER
    """The tag before a line of bare numbers in a record. Its group names the part."""
    legend: str = _NEVER
    """The text that precedes the names for the `part` whose group is the same."""
    frame: str = _NEVER
    """The first line of a frame. Its groups are the step, and maybe a count of rows."""
    end: str = _NEVER
    """The end of a table or a record."""
    skip: str = _NEVER
    resume: str = _NEVER
    """From `skip` to `resume` there are no samples."""
    retract: str = _NEVER
    """A line which shows that the last table held no samples."""
    skipped: str = ""
    """The reason for the rows that `skip` and `retract` drop, to follow their count."""
    clocks: tuple[str, ...] = ()
    """The possible names of the column that orders the rows."""
    units: str = ""
    """The units of the column that orders the rows."""
    rising: bool = False
    """Whether the steps rise within a table, so that other numbers are no rows."""


def read_log(
    blocks: Iterable[str], log: Log, reading: Reading, warn: Callable[[str], None]
) -> list[Table]:
    """Return the tables in a log. Consecutive ones with the same columns are joined."""
    scanner = _Scanner(log, reading)
    for block in blocks:
        *lines, unfinished = block.split("\n")
        if not (scanner.names or scanner.tables or scanner.row.match("")):
            # A continued run may print its marked rows before its first header.
            scanner.take(next(filter(scanner.header.match, lines), ""))
        for line in lines:
            scanner.take(line)
    cut_record = scanner.record is not None and len(scanner.record) < len(scanner.names)
    if cut_record or (scanner.inside and scanner.numbers(unfinished, whole=False)):
        scanner.record = None
        scanner.leave_out(CUT_OFF)
        warn("the last sample is dropped because it is cut off")
    scanner.close_record()
    scanner.close_table()
    misfits = f"{counted(scanner.n_misfits, 'line')} not fitting the table, such as "
    misfits += repr(scanner.first_misfit[:60])
    if not scanner.tables:
        raise ValueError(
            "it has no samples" + f", only {misfits}" * bool(scanner.n_misfits)
        )
    if scanner.n_misfits:
        warn(f"left out {misfits}; if those are samples, mend them")
    return scanner.tables


class _Scanner:
    """A state machine that takes a log line by line, and collects its tables."""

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
        # The titles are the names as in the header, where a vector has only one.
        self.titles: list[str] = []
        self.rows = SpooledRows(reading.spool)
        self.batch: list[list[float]] = []
        self.record: dict[str, float] | None = None
        self.inside = self.announced = self.skipping = False
        self.run_start = 0  # The current run begins at this row.
        self.last_step, self.margin = -np.inf, 0
        self.frame = re.compile(log.frame)
        self.part, self.legend = re.compile(log.part), re.compile(log.legend)
        self.legends: dict[str, list[str]] = {}
        # The current frame, if any, has this step, and these rows announced and read.
        self.step: int | None = None
        self.n_due = self.n_done = 0
        self.frame_sizes: set[int] = set()
        # A misfit is a line that begins like a row, but does not fit the table.
        self.n_misfits, self.first_misfit = 0, ""

    def take(self, line: str) -> None:
        if self.any_event.match(line):
            self.react(line)
        elif tag := self.legend.match(line):
            self.legends[tag[1] or ""] = line[tag.end() :].split()
        elif self.record is not None:
            self.record |= self.named_values(line)
        elif self.is_header(line):
            self.open_table(line)
        elif self.inside and not self.skipping:
            self.take_row(line)
        elif self.skipping and self.inside and self.numbers(line):
            self.leave_out(self.log.skipped)
        elif _NUMBERS.match(line):
            self.leave_out(OUTSIDE)

    def named_values(self, line: str) -> dict[str, float]:
        """Return the values in a line of a record, or NaN if they run together."""
        if not self.legends:
            return _pairs(line)
        if not (tag := self.part.match(line)):
            return {}
        names = self.legends.get(tag[1], [])
        cells = _FIXED_FIELD.findall(line[tag.end() :])
        values = [to_number(cell, ".") for cell in cells]
        if len(values) != len(names):
            return dict.fromkeys(names, np.nan)
        return dict(zip(names, np.array(values, float), strict=True))

    def is_header(self, line: str) -> bool:
        """Return whether a line is an announced header, or repeats the last header."""
        if self.announced:
            return line[:1].isalpha() | line[:1].isspace() and ":" not in line
        return not self.inside and bool(self.titles) and line.split() == self.titles

    def leave_out(self, reason: str) -> None:
        self.reading.n_rows += 1
        self.reading.leave_out(1, reason)

    def take_row(self, line: str) -> None:
        if self.n_done >= self.n_due and (head := self.frame.match(line)):
            self.open_frame(*map(int, head.groups()[:2]))
        elif (row := self.numbers(line)) and self.is_in_line(line, row[0]):
            self.n_done += 1
            self.add([*self.frame_columns().values(), *row])
        elif self.numbers(line, whole=False) and is_mostly_numbers(line.split()):
            self.leave_out("not fitting the table")
            self.n_misfits, self.first_misfit = (
                self.n_misfits + 1,
                self.first_misfit or line.strip(),
            )

    def is_in_line(self, line: str, step: float) -> bool:
        """Return whether a row's step is whole, rises, and is aligned like the rest."""
        if not (self.log.rising and self.names[0] in self.log.clocks):
            return True
        # Steps are aligned to the right, and whatever else is printed is not.
        indent = len(line) - len(line.lstrip())
        margin = indent + len(line.split(None, 1)[0])
        if self.last_step == -np.inf:
            self.margin = margin if indent else 0
        if step % 1 or step <= self.last_step or margin < self.margin:
            return False
        self.last_step = step
        return True

    def frame_columns(self) -> dict[str, float]:
        """Return the columns that a row gets from its frame.

        These are the step and, if the frame has no count of rows, the row's number,
        which such rows do not print.
        """
        if self.step is None:
            return {}
        return {"Step": self.step} | ({} if self.n_due else {"Row": self.n_done})

    def open_frame(self, step: int, n_rows: int = 0) -> None:
        self.frame_sizes |= set() if self.step is None else {self.n_done}
        if len(self.frame_sizes) > 1:
            raise ValueError(
                f"the frames before step {step} differ in their number of rows, so a "
                "row is no series; write a fixed number, as of bins without compression"
            )
        self.step, self.n_due, self.n_done = step, n_rows, 0

    def react(self, line: str) -> None:
        """Update the state at a line that matches one of the log's events."""
        matched = {name: p.match(line) for name, p in self.events.items()}
        self.close_record()
        if matched["retract"]:
            self.flush()
            self.reading.leave_out(len(self.rows) - self.run_start, self.log.skipped)
            self.rows.rewind(self.run_start)
        self.skipping = bool(
            matched["skip"] or (self.skipping and not matched["resume"])
        )
        self.inside &= not matched["end"]
        self.announced = bool(matched["announcement"])
        if self.announced:
            self.flush()
            self.run_start = len(self.rows)
        if header := matched["header"]:
            self.open_table(line[header.end() :])
        elif matched["record"] and self.skipping:
            self.leave_out(self.log.skipped)
        elif record_start := matched["record"]:
            if self.titles:
                self.close_table()
            step = {"Step": float(record_start[1])} if record_start.groups() else {}
            self.record = step or self.named_values(line)

    def open_table(self, header: str) -> None:
        titles = re.findall(self.log.names, header)
        if not titles:
            return
        if titles != self.titles:
            self.close_table()
            self.names, self.titles = titles, titles
        self.flush()
        self.run_start, self.last_step = len(self.rows), -np.inf
        self.inside, self.announced = True, False

    def numbers(self, line: str, whole: bool = True) -> list[float] | None:
        """Return the numbers of a row, or None for any other line.

        Unless `whole` is true, the line need only begin like a row.
        """
        if not (start := self.row.match(line)):
            return None
        line = line[start.end() :]
        cells = line.translate(_PUNCTUATION).split()
        if "(" in line and self.names is self.titles and all(map(is_number, cells)):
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
        self.reading.n_rows += 1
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
            names = [*self.frame_columns(), *self.names]
            clock = next((c for c in self.log.clocks if c in names), None)
            columns = self.rows.columns(len(names))
            attrs = (
                {clock: {"units": self.log.units}} if clock and self.log.units else {}
            )
            self.tables.append(Table(names, columns, attrs=attrs, clock=clock))
            self.rows = SpooledRows(self.reading.spool)
        self.names, self.titles, self.run_start = [], [], 0
        self.step, self.n_due, self.frame_sizes = None, 0, set()


def with_records_joined(blocks: Iterator[str]) -> Iterator[str]:
    """Put each record on one line, if bare numbers come in a cycle of unequal lines.

    Records begin with their step.
    """
    head = next(blocks)
    blocks = itertools.chain([head], blocks)
    lines = head.split("\n", _LONGEST_RECORD * (_FEWEST_RECORDS + 1))[:-1]
    rows = [line for _, line in rows_in(enumerate(lines))]
    title = list(itertools.takewhile(lambda line: not _NUMBERS.match(line), rows))
    rows = list(itertools.takewhile(_NUMBERS.match, rows[len(title) :]))
    widths = [len(line.split()) for line in rows]
    for size in range(2, len(rows) // _FEWEST_RECORDS + 1):
        cycle, span = widths[:size], size * _FEWEST_RECORDS
        if len(set(cycle)) > 1 and cycle * _FEWEST_RECORDS == widths[:span]:
            steps = [to_number(line.split()[0], ".") for line in rows[:span:size]]
            rises = (np.diff(np.array(steps, float)) > 0).all()
            return _joined(blocks, rows[:size], title) if rises else blocks
    return blocks


def _joined(blocks: Iterable[str], cycle: list[str], title: list[str]) -> Iterator[str]:
    """Join each record on its last line, so that all lines keep their numbers."""
    widths = [len(line.split()) for line in cycle]
    # The first line may end with the count of the numbers that follow, as DL_POLY's.
    has_count = cycle[0].split()[-1] == str(sum(widths[1:]))
    record: list[str] = []
    n_lines, unfinished = 0, ""
    for block in blocks:
        *lines, unfinished = block.split("\n")
        joined = [""] * len(lines)
        for i, line in rows_in(enumerate(lines)):
            if line in title:
                continue
            cells = line.split()
            if len(cells) != widths[len(record)]:
                raise ValueError(
                    f"its records have lines of {listed(list(map(str, widths)))} "
                    f"numbers, but line {n_lines + i + 1} has {len(cells)}; remove the "
                    "record that this line belongs to"
                )
            record.append(" ".join(cells[:-1] if has_count and not record else cells))
            if len(record) == len(widths):
                joined[i], record = " ".join(record), []
        n_lines += len(lines)
        yield "\n".join([*joined, ""])
    yield " ".join([*record, unfinished]).strip()


def _pairs(line: str) -> dict[str, float]:
    """Parse a line such as "1-4 NB = 1.5  EEL = 2". An overflowed field gives NaN."""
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
    """Return a name for each number of a row that has vectors such as ( 1 , 2 , 3 )."""
    cells = _FIELD.findall(row)
    if len(cells) != len(titles):
        return titles
    return [
        f"{title}.{k + 1}" if "," in cell else title
        for title, cell in zip(titles, cells, strict=True)
        for k in range(cell.count(",") + 1)
    ]
