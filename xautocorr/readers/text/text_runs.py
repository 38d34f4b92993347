"""Read the series in a text file, with the conventions of the code that wrote it."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from xautocorr.inputs.warning import option, warn
from xautocorr.readers.series.reading import Nodes, Reading
from xautocorr.readers.series.stacks import unstack_tables
from xautocorr.readers.series.tables import Table
from xautocorr.readers.text.codes import Code, recognise
from xautocorr.readers.text.columns import parse
from xautocorr.readers.text.decoding import read_blocks
from xautocorr.readers.text.foreign import refuse_text
from xautocorr.readers.text.logs import read_log, with_records_joined

# A table is taken to be transposed, and is refused, if it has more unnamed columns than
# this, and over ten times as many columns as rows.
_MAX_UNNAMED_COLUMNS = 500


def open_text(path: str, reading: Reading) -> Nodes:
    """Read a table or a log, and return its groups."""
    with naming_file(path) as complain:
        code, blocks = open_blocks(path, reading, _without_colours)
        if code and (code.log or not reading.literal):
            reading.note(code.name)
        if code and code.log:
            tables = read_log(blocks, code.log, reading, complain)
            return unstack_tables(tables, "runs", reading)
        if code is None or reading.literal:
            table = _require_upright(
                parse(with_records_joined(blocks), reading, complain)
            )
            return unstack_tables([table], "replicas", reading)
        blocks = map(code.to_plain_table or str, blocks)
        table = parse(blocks, reading, complain, re.compile(code.marks))
        if code.has_header and not any(table.names):
            raise ValueError(
                f"its header does not name its {len(table.names)} columns; mend it, or "
                f"to read them without names, pass {option('literal', True)}"
            )
        tables = code.convention(table, Path(path), reading) if code.convention else []
        return unstack_tables(tables or [table], code.series_kind, reading)


def _without_colours(text: str) -> str:
    """Remove the colour codes from output that was saved from a terminal."""
    return re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text


def open_blocks(
    path: str, reading: Reading, clean: Callable[[str], str] = str
) -> tuple[Code | None, Iterator[str]]:
    """Return the code that wrote a file, and the file's text in blocks.

    One read serves both, since a pipe can be read only once.
    """
    file = Path(path).expanduser()
    blocks = map(clean, read_blocks(file, reading.encoding, reading.spool is None))
    head = next(blocks)
    refuse_text(head)
    return recognise(head, file), itertools.chain([head], blocks)


@contextlib.contextmanager
def naming_file(path: str) -> Iterator[Callable[[str], None]]:
    """Put the file's name into the errors and warnings that arise while it is read.

    The context gives a function that takes a warning. Warnings are held back, and are
    issued only if the reading succeeds.
    """
    complaints: list[str] = []
    try:
        yield complaints.append
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    for complaint in complaints:
        warn(f"{path}: {complaint}")


def _require_upright(table: Table) -> Table:
    """Return the table, but refuse it if its series seem to lie along its rows."""
    width = len(table.names)
    if width > max(_MAX_UNNAMED_COLUMNS, 10 * len(table)) and not any(table.names):
        raise ValueError(
            f"it has {width} columns of only {len(table)} numbers; write each series "
            "down a column"
        )
    return table
