"""Rows of text as a table of any width, in which no name or status is cut short."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_GAP = "  "
# Before a column of numbers is given up, names and statuses shrink to this much.
_NAME, _STATUS = 14, 9
_UNLIMITED = 10**4


class Line(NamedTuple):
    name: str
    cells: dict[str, str]
    """The text under each heading."""
    status: str = ""
    flagged: bool = False


def print_table(
    lines: Sequence[Line], spare: Sequence[str] = (), remarks: Sequence[str] = ()
) -> None:
    """A narrow terminal loses the `spare` columns, in their order.

    A name or a status that has no room beside the numbers gets a line of its own. In a
    file or a pipe, each row is one line.
    """
    console = Console(highlight=False)
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _UNLIMITED
    for text in _laid_out(lines, spare, console.width):
        console.print(text, overflow="fold")
    for remark in remarks:
        console.print(Text(remark), overflow="fold")


def _laid_out(lines: Sequence[Line], spare: Sequence[str], room: int) -> Iterator[Text]:
    headings = dict.fromkeys(heading for line in lines for heading in line.cells)
    rows = [Line("variable", {h: h for h in headings}, "status"), *lines]
    widths = {
        h: max(cell_len(row.cells.get(h, "")) for row in rows)
        for h in headings
        if any(line.cells.get(h) for line in lines)
    }
    names = [cell_len(row.name) for row in rows]
    statuses = max(cell_len(row.status) for row in rows)

    def free() -> int:
        numbers = sum(width + len(_GAP) for width in widths.values())
        return room - numbers - len(_GAP) - min(statuses, _STATUS)

    for heading in spare:
        if free() < min(max(names), _NAME):
            widths.pop(heading, None)
    first = max((width for width in names if width <= free()), default=0)
    for row in rows:
        alone = cell_len(row.name) > first
        name = " " * first if alone else row.name + " " * (first - cell_len(row.name))
        cells = [row.cells.get(h, "").rjust(width) for h, width in widths.items()]
        numbers = _GAP.join([name, *cells])
        if not alone or _fits(numbers, row, room):
            yield from [Text(row.name)] * alone
            yield from _with_status(numbers, row, room)
        else:
            yield from _with_status(row.name, row, room, flush=True)
            yield Text(numbers.rstrip())
        if row is rows[0]:
            yield Text("─" * min(cell_len(numbers + _GAP) + statuses, room))


def _fits(start: str, row: Line, room: int) -> bool:
    return cell_len(start + _GAP + row.status) <= room


def _with_status(
    start: str, row: Line, room: int, flush: bool = False
) -> Iterator[Text]:
    """The status after `start`, or else at the right of the next line."""
    status = row.status, "yellow" if row.flagged else ""
    if not row.status:
        yield Text(start.rstrip())
        return
    if not _fits(start, row, room):
        yield Text(start.rstrip())
        start, flush = "", True
    gap = room - cell_len(start + row.status) if flush else len(_GAP)
    yield Text.assemble(start, " " * gap, status)
