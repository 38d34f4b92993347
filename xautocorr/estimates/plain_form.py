"""Convert estimates to a dict of plain arrays and back, for files and pickles.

The keys of that dict are part of the stored format, so later releases must still read
them. A *block* is one `Primaries` object, and the arrays of block k have the keys
"k/name".
"""

import re
from typing import Any

import numpy as np
from scipy import sparse

from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.algebra.origins import Coverage, Ensemble
from xautocorr.estimates.algebra.primaries import TABLE, Bins, Primaries
from xautocorr.log_binning.bin_sums import Clock

# Raise this with any change that earlier releases cannot read, and keep reading every
# earlier layout.
FORMAT_VERSION = 2
_CSR_ARRAYS = ("data", "indices", "indptr")
_TABLE_FIELDS = TABLE.names or ()
# These prefixes begin the keys of a block's `bins` and of its `label_bins`.
_BIN_KEY_PREFIXES = ("", "label_")


def to_plain(x: Expansion) -> dict[str, Any]:
    """Convert an expansion to a dict whose values are arrays or fit for JSON."""
    plain: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "blocks": [],
        "points": x.points,
        **{f"jacobian/{name}": getattr(x.jacobian, name) for name in _CSR_ARRAYS},
    }
    for k, block in enumerate(x.basis):
        coverage = block.coverage
        description = block.ensemble._asdict() | {
            "n_steps": coverage.n_steps,
            "clock": coverage.clock and list(coverage.clock),
            "pooled": coverage.pooled,
            "labels": coverage.labels,
        }
        arrays = {name: block.table[name] for name in _TABLE_FIELDS}
        arrays |= {"shifts": block.shifts}
        arrays |= {} if coverage.extents is None else {"extents": coverage.extents}
        for prefix, bins in zip(
            _BIN_KEY_PREFIXES, (block.bins, block.label_bins), strict=True
        ):
            for name, value in bins._asdict().items() if bins else ():
                target = arrays if isinstance(value, np.ndarray) else description
                target[prefix + name] = value
        plain["blocks"].append(description)
        plain |= {f"{k}/{name}": array for name, array in arrays.items()}
    return plain


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"these estimates have format version {version}, newer than the "
            f"{FORMAT_VERSION} that this release reads; upgrade xautocorr"
        )


def from_plain(plain: dict[str, Any]) -> Expansion:
    """Restore an expansion from its plain arrays."""
    check_version(plain["version"])
    blocks = [dict(description) for description in plain["blocks"]]
    for key, array in plain.items():
        if (key_parts := key.partition("/"))[0].isdigit():
            blocks[int(key_parts[0])][key_parts[2]] = array
    if plain["version"] == 1:
        blocks = [block | _new_in_version_2(block) for block in blocks]
    basis = [_primaries(block) for block in blocks]
    points = plain["points"]
    shape = points[..., 0].size, sum(map(len, basis))
    jacobian = sparse.csr_array(
        tuple(plain[f"jacobian/{n}"] for n in _CSR_ARRAYS), shape
    )
    return Expansion(points, jacobian, tuple(basis))


def _primaries(block: dict[str, Any]) -> Primaries:
    """Restore one block from its description and its arrays."""
    table = np.zeros(len(block["status"]), TABLE)
    for name in _TABLE_FIELDS:
        table[name] = block[name]
    ensemble = Ensemble(*(block[name] for name in Ensemble._fields))
    coverage = Coverage(
        n_steps=block["n_steps"],
        n_replicas=block["excess"].shape[1],
        extents=block.get("extents"),
        clock=block["clock"] and Clock(*block["clock"]),
        pooled=tuple(block["pooled"]),
        labels=block["labels"],
    )
    bins = (
        Bins(*(block[prefix + name] for name in Bins._fields))
        for prefix in _BIN_KEY_PREFIXES
        if f"{prefix}level" in block
    )
    ensemble = ensemble._replace(place=tuple(ensemble.place))
    return Primaries(ensemble, coverage, block["shifts"], table, *bins)


def _new_in_version_2(block: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that a block of format version 1 lacks.

    Version 1 identified a run by a text under the key "chains", such as "100 steps".
    That text also served as the name of an unnamed run.
    """
    name, chains = block["name"], block["chains"]
    *place, run_name = name.split(", ")
    steps = re.match(r"(\d+) steps", chains)
    is_unnamed = run_name == chains or not name
    return {
        "digest": chains,
        "given_name": None
        if is_unnamed
        else name
        if block["is_external"]
        else run_name,
        "place": () if block["is_external"] else place,
        "n_steps": int(steps[1]) if steps else 1,
        "clock": None,
        "pooled": (),
        "labels": {},
        "transient_widening": 1.0,
    }
