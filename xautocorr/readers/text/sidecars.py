"""Read sidecars: the files beside a table that name its columns or its parts."""

import re
from pathlib import Path

# A list of names is small. A larger file is something else.
_LARGEST = 2**24
_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zip)$")
_PARAMETER = re.compile(r"^data\.parameters\[.(.+?).\]\s*=\s*\[(.*)\]", re.MULTILINE)
_SPAN = re.compile(r"\s*(\S.*?)\s+(\d+)\s+(\d+)\s*")


def parameter_names(chain: Path) -> tuple[Path, list[str]] | None:
    """Return the file that names a chain's parameters, and the names in it.

    For root_1.txt, that is root.paramnames or MontePython's log.param. If the chain is
    a link, the file may also lie beside its target.
    """
    return _names_beside(chain) or _names_beside(chain.resolve())


def coda_index(chain: Path) -> tuple[Path, list[tuple[str, int, int]]] | None:
    """Return the CODA index that is named like the chain, and its `coda_spans`."""
    return _index_beside(chain) or _index_beside(chain.resolve())


def analysis_mode(bins: Path) -> str:
    """Read the function that ALF's analysis applies to a scalar, if a file names it."""
    lines = _lines(bins.with_name(_COMPRESSED.sub("", bins.name) + "_info"))
    return lines[1] if len(lines) > 1 else ""


def _names_beside(chain: Path) -> tuple[Path, list[str]] | None:
    name = _COMPRESSED.sub("", chain.name)
    if not name.endswith(".txt"):
        return None
    stem = name.removesuffix(".txt")
    root = re.sub(r"[_.]\d+$", "", stem)
    for candidate in (stem, root, root.rstrip("_")):
        if lines := _lines(file := chain.with_name(f"{candidate}.paramnames")):
            return file, [line.split()[0].rstrip("*") for line in lines]
    if not root.endswith("_"):
        return None
    file = chain.with_name("log.param")
    varied, derived = [], []
    for parameter, settings in _PARAMETER.findall("\n".join(_lines(file))):
        if "derived" in settings:
            derived.append(parameter)
        elif not re.fullmatch(r"([^,]*,){3}\s*0\.?0*\s*,.*", settings):  # It is varied.
            varied.append(parameter)
    return (file, varied + derived) if varied else None


def _index_beside(chain: Path) -> tuple[Path, list[tuple[str, int, int]]] | None:
    stem = Path(_COMPRESSED.sub("", chain.name)).stem
    root = re.sub(r"(chain)?[_.]?\d*$", "", stem, flags=re.IGNORECASE)
    for start in dict.fromkeys([stem, root]):
        for end in (".ind", "index.txt", "Index.txt", "_index.txt", "_Index.txt"):
            file = chain.with_name(start + end)
            if file != chain and (spans := coda_spans(file)):
                return file, spans
    return None


def coda_spans(file: Path) -> list[tuple[str, int, int]]:
    """Return the name, first row and last row of each variable in a CODA index.

    The list is empty if the file is not such an index.
    """
    if not file.name.lower().endswith((".ind", "index.txt")):
        return []
    spans, last_row = [], 0
    for line in _lines(file):
        match = _SPAN.fullmatch(line[:1000])
        if not match or int(match[2]) != last_row + 1 or match[1][0].isdigit():
            return []
        last_row = int(match[3])
        spans.append((match[1], int(match[2]), last_row))
    return spans


def _lines(file: Path) -> list[str]:
    if not file.is_file() or file.stat().st_size > _LARGEST:
        return []
    data = file.read_bytes()
    wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    lines = data.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    return [line for line in lines if line.strip() and not line.startswith("#")]
