"""Recognise the code that wrote a text file, and describe each code's conventions.

A *convention* is a function that interprets a parsed table as its code means it. It may
name columns, drop warm-up or mark weights, and returns a table for each series. A
*sidecar* is a file beside the table that names its columns or its parts.
"""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

from xautocorr.inputs.warning import option
from xautocorr.inputs.weighting import ROLE
from xautocorr.readers.binary.alf import name_in_mode
from xautocorr.readers.series.angles import number_with_pi
from xautocorr.readers.series.reading import Reading
from xautocorr.readers.series.signs import TIMES_SIGN
from xautocorr.readers.series.tables import Table, from_pairs
from xautocorr.readers.text import sidecars
from xautocorr.readers.text.header import grace_legends
from xautocorr.readers.text.logs import Log

# A code's signature is looked for in this many first characters of a file.
_HEAD_CHARS = 2**20

Convention = Callable[[Table, Path, Reading], list[Table]]


class Code(NamedTuple):
    """A simulation code, with how to recognise and interpret its files."""

    name: str
    signature: tuple[str, str]
    """A substring and a regular expression, which must both be found in the file. The
    substring is a quick first test, and the expression matches from the start of a
    line."""
    log: Log | None = None
    """The patterns that locate the tables, if the file is a log."""
    convention: Convention | None = None
    """A function that turns the table into its series, if the file is a table."""
    marks: str = "(?!)"
    """A pattern for the comments between rows that the convention needs, and gets in
    `Table.marks`. The default matches nothing."""
    to_plain_table: Callable[[str], str] | None = None
    """A function that rewrites the text so that it parses as a plain table."""
    series_kind: Literal["replicas", "variables"] = "replicas"
    """Whether several series in one table are replicas or variables."""
    has_header: bool = False
    """Whether the code always names its columns, so that a file without names is
    damaged."""


def _split(table: Table, pattern: str) -> list[Table]:
    """Split a table at the comments that match the pattern."""
    rows = {row for row, text in table.marks if re.search(pattern, text)}
    edges = sorted({0, *rows, len(table)})
    return [table.rows(*span) for span in itertools.pairwise(edges)]


def _require_one_window(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Refuse a NAMD file of several λ windows, which would be taken for replicas."""
    if len(_split(table, "NEW FEP")) > 1:
        raise ValueError(
            "it holds several λ windows of NAMD; read it with open_windows"
        )
    return [table]


def _stan(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Split a Stan file into its chains, and drop the rows that are not draws."""
    settings = dict(re.findall(r"^\W*(\w+) ?= ?(\w+)", "\n".join(table.above), re.M))
    if settings.get("method") == "variational":
        reading.leave_out(1, "with the mean")
        return [table.rows(1)]
    has_warm_up = settings.get("save_warmup", "0").lower() in ("1", "true")
    has_warm_up &= settings.get("algorithm", "").lower() != "fixed_param"
    n_warm_up_iterations = (
        int(settings.get("num_warmup", settings.get("warmup", 0))) * has_warm_up
    )
    if depth := settings.get("max_depth", settings.get("max_treedepth")):
        table = replace(table, attrs={"treedepth__": {"max_depth": int(depth)}})
    chains = []
    for chain in _split(table, "stan_version_major"):
        adaptation_ends = [
            row for row, text in chain.marks if "Adaptation terminated" in text
        ]
        n_warm_up_rows = (
            adaptation_ends[0]
            if adaptation_ends
            else math.ceil(n_warm_up_iterations / int(settings.get("thin", 1)))
        )
        # If "Adaptation terminated" follows the last row and `save_warmup` is off, keep
        # all rows: they are draws.
        n_warm_up_rows *= has_warm_up or n_warm_up_rows < len(chain)
        if n_warm_up_rows >= len(chain):
            raise ValueError(
                f"all its rows are warm-up; to see them, pass {option('literal', True)}"
            )
        reading.leave_out(n_warm_up_rows, "of warm-up")
        chains.append(chain.rows(n_warm_up_rows))
    return chains


def _weighted_chain(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Take the first column for weights, as GetDist, Cobaya and MontePython write it.

    It counts how long the chain stayed at each point. The second column is minus the
    logarithm of the posterior.
    """
    names = table.names
    if sidecar := sidecars.parameter_names(path):
        file, parameters = sidecar
        if len(parameters) + 2 != len(names):
            raise ValueError(
                f"it has {len(names)} columns, but {file.name} names {len(parameters)} "
                f"besides weight and likelihood; mend that, or pass "
                + option("literal", True)
            )
        if not any(names) or names[2:] != parameters:
            names = ["weight", "minuslogpost", *parameters]
            reading.note(f"took names from {file.name}")
    elif not any(names):
        names = ["weight", "minuslogpost", *names[2:]]
    # MontePython's rows are a Markov chain only after the last change of its proposal.
    # The table's marks are the comments that report those changes.
    n_adapting = max((row for row, _ in table.marks), default=0)
    if n_adapting == len(table):
        raise ValueError(
            "it has no rows after the last change of its proposal; to see the earlier "
            f"ones, pass {option('literal', True)}"
        )
    reading.leave_out(n_adapting, "before the last change of the proposal")
    weighted = replace(table, names=names, attrs={names[0]: {ROLE: "weights"}})
    return [weighted.rows(n_adapting)]


def _qmcpack(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Weight each row of QMCPACK, an average over a block, by its `BlockWeight`."""
    weights = dict(zip(table.names, table.values, strict=True))["BlockWeight"]
    # Old versions of reptation Monte Carlo write zeros, for blocks of equal weight.
    attrs = {"BlockWeight": {ROLE: "weights"}} if weights.any() else {}
    return [replace(table, attrs=attrs)]


def _plumed(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Give a period to each variable whose bounds a header of PLUMED declares."""
    headers = "\n".join([*(text for _, text in table.marks), *table.above])
    bounds = dict(re.findall(r"^#! SET (\S+) +(\S+)", headers, re.M))
    attrs = {
        name: {"period": number_with_pi(high) - number_with_pi(low)}
        for name in table.names
        if (low := bounds.get(f"min_{name}")) and (high := bounds.get(f"max_{name}"))
        if bounds.get(f"periodic_{name}") != "false"
    }
    return [replace(table, attrs=attrs)]


def _ipi(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Name the columns after i-PI's comments, which also give units in braces.

    Each comment describes one column or a range of columns.
    """
    names, attrs = [""] * len(table.names), {}
    pattern = r"^#\scol\S*\s+(\d+)(?:\s*-\s*(\d+))?\s*-->\s*(\S+)"
    for first_column, last_column, label in re.findall(
        pattern, "\n".join(table.above), re.M
    ):
        units, name = re.search(r"\{(.*?)\}", label), re.sub(r"\{.*?\}", "", label)
        for i, k in enumerate(
            range(
                int(first_column) - 1, min(int(last_column or first_column), len(names))
            )
        ):
            names[k] = f"{name}.{i + 1}" if last_column else name
            attrs[names[k]] = {"units": units[1]} if units else {}
    reading.note("took names from the comments")
    return [replace(table, names=names, attrs=attrs)]


def _grace(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Split a Grace (xvg) file into its data sets, and name their columns.

    The legends are numbered consecutively through the value columns of all sets.
    """
    sets = _split(table, r"^# &|@\s*target")
    if len(sets) == 1:
        return sets
    n_value_columns = len(table.names) - 1
    lines = [*table.above, *(text for _, text in table.marks)]
    legends = grace_legends(lines, n_value_columns * len(sets))
    for i, data_set in enumerate(sets):
        legend_indices = range(i * n_value_columns, (i + 1) * n_value_columns)
        data_set.clock = table.names[0] or "x"
        data_set.names = [
            data_set.clock,
            *(legends.get(k) or f"set_{k}" for k in legend_indices),
        ]
    return sets if n_value_columns else _split(table, r"^# &")


def _coda(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Split a CODA chain into its variables, at the rows that its index gives."""
    sidecar = sidecars.coda_index(path)
    if sidecar is None or len(table.names) != 2:
        return [table]
    file, spans = sidecar
    if spans[-1][2] != len(table):
        raise ValueError(
            f"it has {len(table)} rows, but {file} lists {spans[-1][2]}; put the index "
            "of this chain beside it"
        )
    reading.note(f"took names from {file.name}")
    return [
        replace(
            table.rows(first_row - 1, last_row),
            names=["iteration", name],
            clock="iteration",
        )
        for name, first_row, last_row in spans
    ]


def _with_separators_as_comments(text: str) -> str:
    """Turn the & line between two of Grace's sets into a comment, for the parser."""
    return re.sub("^(?=&)", "# ", text, flags=re.MULTILINE) if "&" in text else text


def _without_brackets(text: str) -> str:
    """Blank out the brackets and commas of Fortran's complex numbers, (re, im)."""
    return text.translate(str.maketrans("(),", "   "))


def _alf(table: Table, path: Path, reading: Reading) -> list[Table]:
    """Read ALF's rows: a count, the real and imaginary parts of x·s, and the sign s."""
    _, *parts, sign = table.values
    values = [from_pairs(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
    name = path.name.partition("_scal")[0] if "_scal" in path.name else "x"
    name = name_in_mode(name, sidecars.analysis_mode(path))
    names = [name + f".{k + 1}" * (len(values) > 1) for k in range(len(values))]
    attrs = {"sign": {ROLE: "sign", TIMES_SIGN: True}}
    return [Table([*names, "sign"], [*values, sign], attrs=attrs)]


_LAMMPS = Log(
    header=r"\s*(?=Step\s+[A-Za-z][^=:]*$)|keywords:",
    announcement=r"Per MPI rank memory|Memory usage per processor",
    names=r"""[^\s,'"\[\]]+(?:\[\w+\])*""",
    row=r"(\s+- (?=\[))?",
    record=r"-{5,} Step +(\d+) -{5}",
    end=r"Loop time of|ERROR",
    retract=r"Minimization stats",
    frame=r"  (\d+):\s*$",
    skip_reason="of minimisations",
    clocks=("Step",),
    has_rising_steps=True,
)
_LAMMPS_FRAMES = Log(
    header=r"# (?=(Row|Chunk|Bin|Index) )",
    frame=r"(\d+) (\d+)( \S+)*\s*$",
    clocks=("Step",),
)
_NAMD = Log(
    header=r"ETITLE:",
    row=r"ENERGY:",
    skip=r"TCL: Minimizing",
    resume=r"TCL: Running",
    skip_reason="of minimisations",
    clocks=("TS",),
)
_AMBER = Log(
    record=r" NSTEP =",
    end=r" ?-{20}",
    skip=r" +(A V E R A G E S|R M S  F L U C T|DV/DL, AVERAGES)|\| TI region +2",
    resume=r" ?-{20}",
    skip_reason="with averages or a second TI region",
    clocks=("TIME(PS)",),  # NSTEP begins again in a continued run.
    units="ps",
)
_CHARMM = Log(
    record=r"DYNA>",
    legend=r"DYNA (?:DYN|(\w+)):",
    part=r"DYNA ?(\w*)>",
    end=r" -{10}",
    clocks=("Time",),  # The step begins again in a continued run.
    units="ps",
)
_HANDE = Log(
    header=r" *#? *(?=iterations  )",
    names=r"\S+(?: \S+)*",
    end=r"\s*$",
    clocks=("iterations",),
)
_COLVARS = Log(header=r"# *(?=step\s)", clocks=("step",))

_GETDIST = Code("GetDist chain", ("", ""), None, _weighted_chain, "update proposal")
_CODA = Code("CODA chain", ("", ""), None, _coda, series_kind="variables")
_GRACE = Code(
    "Grace file",
    ("", ""),
    None,
    _grace,
    "^# &|^@",
    _with_separators_as_comments,
    "variables",
)
_CODES = [
    Code("LAMMPS log", ("memory allocation (min", "Per MPI rank"), _LAMMPS),
    Code("LAMMPS log", ("usage per processor", "Memory usage"), _LAMMPS),
    Code("LAMMPS log", ("Loop time of", "Loop"), _LAMMPS),
    Code("LAMMPS averages", ("keywords:", r"keywords: \['"), _LAMMPS),
    Code(
        "LAMMPS averages",
        (" Number-of-", r"# Time[Ss]tep Number-of-\w+.*\n# (Row|Chunk|Bin|Index) "),
        _LAMMPS_FRAMES,
    ),
    Code("NAMD log", ("ETITLE:", "ETITLE:"), _NAMD),
    Code(
        "NAMD FEP output",
        ("#NEW FEP", "#NEW FEP"),
        None,
        _require_one_window,
        "NEW FEP",
    ),
    Code("AMBER output", ("TIME(PS) =", " NSTEP ="), _AMBER),
    Code("CHARMM output", ("DYNA DYN:", "DYNA DYN:"), _CHARMM),
    Code("HANDE output", ("HANDE", r" *HANDE\s*$"), _HANDE),
    Code(
        "Colvars trajectory", (" , ", r" *\d+ [-+.\deE ]*\( *[-+.\deE]+ , "), _COLVARS
    ),
    Code(
        "Stan CSV", ("stan_version", '"?# ?stan_'), None, _stan, "Adaptation t|stan_v"
    ),
    Code(
        "Cobaya chain",
        ("minuslogpost", r"\W*weight\W+minuslogpost"),
        None,
        _weighted_chain,
        has_header=True,
    ),
    Code(
        "PLUMED output", ("#! FIELDS", "#!"), None, _plumed, "^#! SET", has_header=True
    ),
    Code(
        "QMCPACK output",
        ("BlockWeight", r"# +index +.* BlockWeight\s"),
        convention=_qmcpack,
        has_header=True,
    ),
    Code("i-PI output", ("-->", r"# col\S* +\d"), None, _ipi),
    Code(
        "ALF bins",
        (")", r"\A *\d+( *\([-+.\dE ]+,[-+.\dE ]+\))+ *[-+.\dE]+ *$"),
        convention=_alf,
        to_plain_table=_without_brackets,
    ),
    _GRACE._replace(signature=("@", "@")),
    _GRACE._replace(signature=("&", r"&\s*$")),
]


def recognise(head: str, path: Path) -> Code | None:
    """Identify the code that wrote a text, by its first lines or by its sidecars."""
    head = head[:_HEAD_CHARS]
    for code in _CODES:
        piece, pattern = code.signature
        if piece in head and re.search(f"^(?:{pattern})", head, re.MULTILINE):
            return code
    if re.fullmatch(r"\d{4}-\d\d-\d\d_\d+__\d+\.txt.*", path.name):
        return _GETDIST._replace(name="MontePython chain")
    if sidecars.parameter_names(path):
        return _GETDIST
    return _CODA if sidecars.coda_index(path) else None
