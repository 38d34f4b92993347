"""Refuse known formats that are not text tables, and say what to do with each."""

import re

_CURE_EXPORT = "save the samples as CSV, npy or netCDF"
_CURE_OBSERVABLES = "compute observables from it first, and save them as a table"
_CURE_OPEN_RUN = "unpack it if it is compressed, and open it with open_run"

# Each entry has a pattern for the first bytes of a file, a description of its format,
# and the cure.
_BINARY_FORMATS = [
    (rb"\x89HDF|CDF[\x01\x02]", "netCDF or HDF5", _CURE_OPEN_RUN),
    (rb"\x93NUMPY", "an npy file", _CURE_OPEN_RUN),
    (rb"PAR1[\x00-\x1f]", "a parquet file", _CURE_OPEN_RUN),
    (rb"\xff\xff\x26\xfd", "a GROMACS edr file", _CURE_OPEN_RUN),
    (rb"CDF\x05", "netCDF in the format CDF-5", "convert it with nccopy -k nc4"),
    (
        rb"\x80[\x02-\x05]",
        "a pickle, which can run code",
        f"load it, and {_CURE_EXPORT}",
    ),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", f"load it, and {_CURE_EXPORT}"),
    (rb"RD[XAB]\d\n|X\n\0\0\0", "an R data file", "write it with write.csv in R"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet", "save the table as CSV"),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "save it as parquet"),
    (rb"SQLite format 3\0", "an SQLite database", _CURE_EXPORT),
    (rb"SIMPLE  = {20}T", "a FITS file", _CURE_EXPORT),
    (rb"root\0", "a ROOT file", f"read it with uproot, and {_CURE_EXPORT}"),
    (rb".{4}CORD[\0-\xff]{0,3}\0", "a DCD trajectory", _CURE_OBSERVABLES),
    (rb"\0\0\x07[\xc9\xcb]", "a GROMACS trajectory", _CURE_OBSERVABLES),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", "unpack it with unzstd"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", "a bundle of files", "unpack it"),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a picture or a PDF", "pass the samples"),
]
# These entries are alike, with patterns for the start of the decoded text.
_TEXT_FORMATS = [
    (r"\s*+<(\?xml|!DOCTYPE|html)", "XML or HTML", _CURE_EXPORT),
    (r"#NEXUS", "a NEXUS file of trees", "pass the log of the parameters"),
    (r"ITEM: (TIME|UNITS)", "a LAMMPS dump", f"pass the log, or {_CURE_OBSERVABLES}"),
    (r"version https://git-lfs", "a pointer of Git LFS", "fetch it with git lfs pull"),
    (r"[^#@]{0,300}:-\) +G ?R ?O ?M", "a GROMACS log", "pass the edr file"),
    (
        r" *-?\d\.\d+E\S+( +\d+){2}[ \d.E+-]*\n *\( *[\d.E+-]+, *[\d.E+-]+\) *\n",
        "a correlation function of ALF, as text",
        "build ALF with HDF5, and pass its data.h5",
    ),
]
_JSON = re.compile(r'\s*+(\{\s*+"|\[\s*+([\[{"]|-?[\d.]+[\de+-]*+\s*+,))')


def refuse_binary(head: bytes) -> None:
    for magic, kind, cure in _BINARY_FORMATS:
        if re.match(magic, head, re.DOTALL):
            raise ValueError(f"it is {kind}; {cure}")


def refuse_text(head: str) -> None:
    for start, kind, cure in _TEXT_FORMATS:
        if re.match(start, head):
            raise ValueError(f"it is {kind}; {cure}")
    # A table may have one line of JSON as its title, so the last line must look like
    # JSON too.
    last_line = head.rstrip().rpartition("\n")[2]
    if _JSON.match(head) and re.search(r"[\]}:]|,$", last_line):
        raise ValueError(
            f"it is JSON; load it, as with pandas.read_json, and {_CURE_EXPORT}"
        )
