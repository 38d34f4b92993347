"""Refuse known formats that are not text tables, and say what to do with each."""

import re

_EXPORT = "save the samples as CSV, npy or netCDF"
_OBSERVABLES = "compute observables from it first, and save them as a table"
_OPEN_RUN = "unpack it if it is compressed, and open it with open_run"

_BINARY = [
    (rb"\x89HDF|CDF[\x01\x02]", "netCDF or HDF5", _OPEN_RUN),
    (rb"\x93NUMPY", "an npy file", _OPEN_RUN),
    (rb"PAR1[\x00-\x1f]", "a parquet file", _OPEN_RUN),
    (rb"\xff\xff\x26\xfd", "a GROMACS edr file", _OPEN_RUN),
    (rb"CDF\x05", "netCDF in the format CDF-5", "convert it with nccopy -k nc4"),
    (rb"\x80[\x02-\x05]", "a pickle, which can run code", f"load it, and {_EXPORT}"),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", f"load it, and {_EXPORT}"),
    (rb"RD[XAB]\d\n|X\n\0\0\0", "an R data file", "write it with write.csv in R"),
    (rb"\xd0\xcf\x11\xe0", "a spreadsheet", "save the table as CSV"),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "save it as parquet"),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"SIMPLE  = {20}T", "a FITS file", _EXPORT),
    (rb"root\0", "a ROOT file", f"read it with uproot, and {_EXPORT}"),
    (rb".{4}CORD[\0-\xff]{0,3}\0", "a DCD trajectory", _OBSERVABLES),
    (rb"\0\0\x07[\xc9\xcb]", "a GROMACS trajectory", _OBSERVABLES),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", "unpack it with unzstd"),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]", "a bundle of files", "unpack it"),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a picture or a PDF", "pass the samples"),
]
_TEXT = [
    (r"\s*+<(\?xml|!DOCTYPE|html)", "XML or HTML", _EXPORT),
    (r"#NEXUS", "a NEXUS file of trees", "pass the log of the parameters"),
    (r"ITEM: (TIME|UNITS)", "a LAMMPS dump", f"pass the log, or {_OBSERVABLES}"),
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
    for magic, kind, cure in _BINARY:
        if re.match(magic, head, re.DOTALL):
            raise ValueError(f"it is {kind}; {cure}")


def refuse_text(head: str) -> None:
    for start, kind, cure in _TEXT:
        if re.match(start, head):
            raise ValueError(f"it is {kind}; {cure}")
    # One line of JSON may also be the title of a table.
    last_line = head.rstrip().rpartition("\n")[2]
    if _JSON.match(head) and re.search(r"[\]}:]|,$", last_line):
        raise ValueError(
            f"it is JSON; load it, as with pandas.read_json, and {_EXPORT}"
        )
