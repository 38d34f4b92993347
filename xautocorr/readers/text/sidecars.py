"""Read sidecars: the files beside a table that name its columns or its parts."""

import re
from pathlib import Path

# A sidecar is only a list of names, so a file of more bytes is ignored.
_MAX_SIDECAR_BYTES = 2**24
_COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zip)$")
_MONTEPYTHON_PARAMETER = re.compile(
    r"^data\.parameters\[.(.+?).\]\s*=\s*\[(.*)\]", re.MULTILINE
)
_CODA_INDEX_LINE = re.compile(r"\s*(\S.*?)\s+(\d+)\s+(\d+)\s*")


def parameter_names(chain: Path) -> tuple[Path, list[str]] | None:
    """Return the file that names a chain's parameters, and the names in it.

    For root_1.txt, that is root.paramnames or MontePython's log.param. If the chain is
    a link, the file may also lie beside its target.
    """
    return _names_beside(chain) or _names_beside(chain.resolve())


def coda_index(chain: Path) -> tuple[Path, list[tuple[str, int, int]]] | None:
    """Return the CODA index that is named like the chain, and its `coda_spans`.

    A chain in the CODA format of BUGS and JAGS has its variables one below the other.
    The index says which rows belong to each.
    """
    return _index_beside(chain) or _index_beside(chain.resolve())


def analysis_mode(bins: Path) -> str:
    """Return the name of the function that ALF's analysis applies to a scalar's bins.

    It stands in a sidecar whose name ends in _info. Without one, the result is empty.
    """
    lines = _lines(bins.with_name(_COMPRESSION_SUFFIX.sub("", bins.name) + "_info"))
    return lines[1] if len(lines) > 1 else ""


def _names_beside(chain: Path) -> tuple[Path, list[str]] | None:
    name = _COMPRESSION_SUFFIX.sub("", chain.name)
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
    varied_names, derived_names = [], []
    for parameter, settings in _MONTEPYTHON_PARAMETER.findall("\n".join(_lines(file))):
        if "derived" in settings:
            derived_names.append(parameter)
        # The fourth setting is the width of the proposal, which is 0 for a parameter
        # that is fixed and so has no column.
        elif not re.fullmatch(r"([^,]*,){3}\s*0\.?0*\s*,.*", settings):
            varied_names.append(parameter)
    return (file, varied_names + derived_names) if varied_names else None


def _index_beside(chain: Path) -> tuple[Path, list[tuple[str, int, int]]] | None:
    stem = Path(_COMPRESSION_SUFFIX.sub("", chain.name)).stem
    root = re.sub(r"(chain)?[_.]?\d*$", "", stem, flags=re.IGNORECASE)
    for prefix in dict.fromkeys([stem, root]):
        for suffix in (".ind", "index.txt", "Index.txt", "_index.txt", "_Index.txt"):
            file = chain.with_name(prefix + suffix)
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
        match = _CODA_INDEX_LINE.fullmatch(line[:1000])
        if not match or int(match[2]) != last_row + 1 or match[1][0].isdigit():
            return []
        last_row = int(match[3])
        spans.append((match[1], int(match[2]), last_row))
    return spans


def _lines(file: Path) -> list[str]:
    """Return the lines without blanks and comments; none if there is no sidecar."""
    if not file.is_file() or file.stat().st_size > _MAX_SIDECAR_BYTES:
        return []
    data = file.read_bytes()
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    lines = data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").splitlines()
    return [line for line in lines if line.strip() and not line.startswith("#")]
