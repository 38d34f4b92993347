"""Extract the tables from a simulation's log.

A sample is either a *row*, which is one line of numbers under a header, or a *record*,
which is several lines of named values. A *frame* is a line with a step, followed by
several rows that belong to that step. `codes.py` describes each code's log by a `Log`.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xautocorr.formatting import listed
from xautocorr.readers.series.reading import CUT_OFF, OUTSIDE, Reading, count_with_noun
from xautocorr.readers.series.tables import Table
from xautocorr.readers.text.fields import is_mostly_numbers, is_number, to_number
from xautocorr.readers.text.spooling import SpooledRows
from xautocorr.readers.text.table_layout import rows_in

# This pattern matches nothing.
_NEVER = "(?!)"
# Rows are gathered in lists, and stored as an array once they have this many numbers.
_BATCH_NUMBERS = 2**17
_PUNCTUATION = str.maketrans("[](),", "     ")
_LINE_OF_NUMBERS = re.compile(r"[-+.\s]*\d[-+.\deE\s]*$")
_FIELD = re.compile(r"\([^()]*\)|\S+")
# This matches one of Fortran's fixed-width fields. A minus sign may follow the previous
# number without a space, and a number that overflows is printed as stars.
_FIXED_FIELD = re.compile(r"\*+|-?[^\s*-]+(?:(?<=[ED])-\d+)?")
# In a file of numbers without names, one sample may run over at most this many lines.
_MAX_RECORD_LINES = 200
# Such records are recognised if the numbers of fields in their lines repeat for this
# many records. Damaged rows of a table would not repeat so regularly.
_MIN_RECORDS = 5


class Log(NamedTuple):
    """How a code prints its samples, mostly as patterns for the start of a line."""

    header: str = _NEVER
    """The text that precedes the names of the columns."""
    announcement: str = _NEVER
    """A line which shows that the next line of text is a header."""
    names: str = r"\S+"
    """One name within the header."""
    row: str = ""
    """The text that precedes the numbers of a row."""
    record: str = _NEVER
    """The first line of a record. If the pattern has a regex group, that captures the
    step."""
    part: str = _NEVER
    """The tag before a line of unnamed numbers in a record, such as CHARMM's "DYNA
    PRESS>". Its regex group captures the name of that part of the record."""
    legend: str = _NEVER
    """The tag before a line that names the numbers of one part, such as "DYNA PRESS:".
    Its regex group captures the name of the part."""
    frame: str = _NEVER
    """The first line of a frame. Its regex groups capture the step and, if the code
    prints it, the number of rows."""
    end: str = _NEVER
    """The end of a table or a record."""
    skip: str = _NEVER
    """The start of a section whose rows or records are not samples."""
    resume: str = _NEVER
    """The end of such a section."""
    retract: str = _NEVER
    """A line which shows that the rows since the last header were not samples, as after
    a minimisation."""
    skip_reason: str = ""
    """The phrase that reports the rows which `skip` and `retract` drop. It follows
    their number, as in "20 of minimisations"."""
    clocks: tuple[str, ...] = ()
    """The possible names of the column that orders the rows."""
    units: str = ""
    """The units of the column that orders the rows."""
    has_rising_steps: bool = False
    """Whether the steps always rise within a table. A line of numbers that breaks this
    order is then other output, and not a row."""


def read_log(
    blocks: Iterable[str], log: Log, reading: Reading, warn: Callable[[str], None]
) -> list[Table]:
    """Return the tables in a log. Consecutive ones with the same columns are joined."""
    scanner = _Scanner(log, reading)
    for block in blocks:
        *lines, unfinished_line = block.split("\n")
        if not (scanner.names or scanner.tables or scanner.row.match("")):
            # Where rows carry a tag, as in NAMD, a continued run may print some before
            # its first header. So that header is read ahead.
            scanner.take(next(filter(scanner.header.match, lines), ""))
        for line in lines:
            scanner.take(line)
    is_record_cut_off = scanner.record is not None and len(scanner.record) < len(
        scanner.names
    )
    if is_record_cut_off or (
        scanner.is_in_table and scanner.parse_row(unfinished_line, whole=False)
    ):
        scanner.record = None
        scanner.leave_out(CUT_OFF)
        warn("the last sample is dropped because it is cut off")
    scanner.close_record()
    scanner.close_table()
    misfits = (
        f"{count_with_noun(scanner.n_misfits, 'line')} not fitting the table, such as "
    )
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
        # `titles` has the names as the header prints them. `names` has one for each
        # number of a row, and so has more if a column holds a vector.
        self.titles: list[str] = []
        self.rows = SpooledRows(reading.spool)
        self.batch: list[list[float]] = []
        self.record: dict[str, float] | None = None
        self.is_in_table = self.expects_header = self.is_skipping = False
        # The rows since the last header begin at this index, to which `retract`
        # rewinds.
        self.section_start = 0
        # `step_right_edge` is the position in the line at which the step of a table's
        # first row ends, or 0 if that row is not indented.
        self.last_step, self.step_right_edge = -np.inf, 0
        self.frame = re.compile(log.frame)
        self.part, self.legend = re.compile(log.part), re.compile(log.legend)
        self.legends: dict[str, list[str]] = {}
        # This is the step of the current frame, or None outside frames.
        self.step: int | None = None
        # The announced number of rows is 0 if the frame's first line does not give it.
        self.n_rows_announced = self.n_rows_in_frame = 0
        self.frame_sizes: set[int] = set()
        # A misfit is a line that begins like a row, but does not fit the table.
        self.n_misfits, self.first_misfit = 0, ""

    def take(self, line: str) -> None:
        """Process the next line of the log."""
        if self.any_event.match(line):
            self.handle_event(line)
        elif tag := self.legend.match(line):
            self.legends[tag[1] or ""] = line[tag.end() :].split()
        elif self.record is not None:
            self.record |= self.named_values(line)
        elif self.is_header(line):
            self.open_table(line)
        elif self.is_in_table and not self.is_skipping:
            self.take_row(line)
        elif self.is_skipping and self.is_in_table and self.parse_row(line):
            self.leave_out(self.log.skip_reason)
        elif _LINE_OF_NUMBERS.match(line):
            self.leave_out(OUTSIDE)

    def named_values(self, line: str) -> dict[str, float]:
        """Return the values in a line of a record by name; NaN if they run together."""
        if not self.legends:
            return _parse_assignments(line)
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
        if self.expects_header:
            return line[:1].isalpha() | line[:1].isspace() and ":" not in line
        return (
            not self.is_in_table and bool(self.titles) and line.split() == self.titles
        )

    def leave_out(self, reason: str) -> None:
        self.reading.n_rows += 1
        self.reading.leave_out(1, reason)

    def take_row(self, line: str) -> None:
        """Process a line in a table: start a frame, add a row, or count a misfit."""
        if self.n_rows_in_frame >= self.n_rows_announced and (
            head := self.frame.match(line)
        ):
            self.open_frame(*map(int, head.groups()[:2]))
        elif (row := self.parse_row(line)) and self.continues_table(line, row[0]):
            self.n_rows_in_frame += 1
            self.add([*self.frame_columns().values(), *row])
        elif self.parse_row(line, whole=False) and is_mostly_numbers(line.split()):
            self.leave_out("not fitting the table")
            self.n_misfits, self.first_misfit = (
                self.n_misfits + 1,
                self.first_misfit or line.strip(),
            )

    def continues_table(self, line: str, step: float) -> bool:
        """Return whether a row's step is whole, rises, and is aligned like the rest."""
        if not (self.log.has_rising_steps and self.names[0] in self.log.clocks):
            return True
        # Steps are aligned to the right, so a first field that ends further left
        # belongs to other output.
        indent = len(line) - len(line.lstrip())
        right_edge = indent + len(line.split(None, 1)[0])
        if self.last_step == -np.inf:
            self.step_right_edge = right_edge if indent else 0
        if step % 1 or step <= self.last_step or right_edge < self.step_right_edge:
            return False
        self.last_step = step
        return True

    def frame_columns(self) -> dict[str, float]:
        """Return the columns that a row gets from its frame.

        "Step" is the frame's step. "Row", the row's index within the frame, is added if
        the frame's first line gives no count of rows, as such rows print no index.
        """
        if self.step is None:
            return {}
        return {"Step": self.step} | (
            {} if self.n_rows_announced else {"Row": self.n_rows_in_frame}
        )

    def open_frame(self, step: int, n_rows: int = 0) -> None:
        self.frame_sizes |= set() if self.step is None else {self.n_rows_in_frame}
        if len(self.frame_sizes) > 1:
            raise ValueError(
                f"the frames before step {step} differ in their number of rows, so a "
                "row is no series; write a fixed number, as of bins without compression"
            )
        self.step, self.n_rows_announced, self.n_rows_in_frame = step, n_rows, 0

    def handle_event(self, line: str) -> None:
        """Update the state at a line that matches one of the log's events."""
        matches = {name: p.match(line) for name, p in self.events.items()}
        self.close_record()
        if matches["retract"]:
            self.flush()
            self.reading.leave_out(
                len(self.rows) - self.section_start, self.log.skip_reason
            )
            self.rows.rewind(self.section_start)
        self.is_skipping = bool(
            matches["skip"] or (self.is_skipping and not matches["resume"])
        )
        self.is_in_table &= not matches["end"]
        self.expects_header = bool(matches["announcement"])
        if self.expects_header:
            self.flush()
            self.section_start = len(self.rows)
        if header := matches["header"]:
            self.open_table(line[header.end() :])
        elif matches["record"] and self.is_skipping:
            self.leave_out(self.log.skip_reason)
        elif record_start := matches["record"]:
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
        self.section_start, self.last_step = len(self.rows), -np.inf
        self.is_in_table, self.expects_header = True, False

    def parse_row(self, line: str, whole: bool = True) -> list[float] | None:
        """Return the numbers of a row, or None for any other line.

        With `whole=False`, the line need only begin like a row, and the result may have
        just its first number.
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
            # Fortran may write D for an exponent, and stars for a number that
            # overflows.
            row = [np.nan if "**" in c else to_number(c, ".") for c in cells]
            numbers = [number for number in row if number is not None]
            return numbers if len(numbers) == len(row) and cells[0].isdigit() else None

    def close_record(self) -> None:
        """Add the open record as a row, with a new column for each new name in it."""
        if record := self.record:
            if new_names := [name for name in record if name not in self.names]:
                self.flush()
                self.names = self.names + new_names
            self.add([record.get(name, np.nan) for name in self.names])
        self.record = None

    def add(self, row: list[float]) -> None:
        self.reading.n_rows += 1
        self.batch.append(row)
        if len(self.batch) * len(row) >= _BATCH_NUMBERS:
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
        self.names, self.titles, self.section_start = [], [], 0
        self.step, self.n_rows_announced, self.frame_sizes = None, 0, set()


def with_records_joined(blocks: Iterator[str]) -> Iterator[str]:
    """Put each sample on one line, in a file that wraps its samples over several.

    Such a file has only numbers. It is recognised if the numbers of fields in its lines
    cycle, as in 3, 5, 5, 3, 5, 5, and the first number of each cycle, the step, rises.
    Any other text is passed on unchanged.
    """
    head = next(blocks)
    blocks = itertools.chain([head], blocks)
    lines = head.split("\n", _MAX_RECORD_LINES * (_MIN_RECORDS + 1))[:-1]
    rows = [line for _, line in rows_in(enumerate(lines))]
    title_lines = list(
        itertools.takewhile(lambda line: not _LINE_OF_NUMBERS.match(line), rows)
    )
    rows = list(itertools.takewhile(_LINE_OF_NUMBERS.match, rows[len(title_lines) :]))
    widths = [len(line.split()) for line in rows]
    for record_lines in range(2, len(rows) // _MIN_RECORDS + 1):
        cycle, n_compared_lines = widths[:record_lines], record_lines * _MIN_RECORDS
        if len(set(cycle)) > 1 and cycle * _MIN_RECORDS == widths[:n_compared_lines]:
            steps = [
                to_number(line.split()[0], ".")
                for line in rows[:n_compared_lines:record_lines]
            ]
            is_rising = (np.diff(np.array(steps, float)) > 0).all()
            return (
                _join_records(blocks, rows[:record_lines], title_lines)
                if is_rising
                else blocks
            )
    return blocks


def _join_records(
    blocks: Iterable[str], first_record: list[str], title_lines: list[str]
) -> Iterator[str]:
    """Move each record to its last line, so that all lines keep their numbers.

    `first_record` has the lines of one record. Lines among `title_lines` are dropped.
    """
    widths = [len(line.split()) for line in first_record]
    # A record's first line may end with the count of the numbers that follow, as in
    # DL_POLY. That count is no sample, and is dropped.
    has_count = first_record[0].split()[-1] == str(sum(widths[1:]))
    record: list[str] = []
    n_lines, unfinished_line = 0, ""
    for block in blocks:
        *lines, unfinished_line = block.split("\n")
        output_lines = [""] * len(lines)
        for i, line in rows_in(enumerate(lines)):
            if line in title_lines:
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
                output_lines[i], record = " ".join(record), []
        n_lines += len(lines)
        yield "\n".join([*output_lines, ""])
    yield " ".join([*record, unfinished_line]).strip()


def _parse_assignments(line: str) -> dict[str, float]:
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
