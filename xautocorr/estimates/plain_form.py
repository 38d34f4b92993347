"""Estimates as plain arrays, for files and pickles. The keys must stay readable."""

from typing import Any

import numpy as np
from scipy import sparse

from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.algebra.primaries import TABLE, Ensemble, Primaries

# Raise this with any change that earlier releases cannot read, and keep reading every
# earlier layout.
FORMAT_VERSION = 2
_BINS = ("excess", "scrambled", "shifts")
_SPARSE = ("data", "indices", "indptr")
_COLUMNS = TABLE.names or ()


def to_plain(x: Expansion) -> dict[str, Any]:
    """Each value is an array, or else fit for JSON."""
    plain: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "blocks": [
            block.ensemble._asdict() | {"level": block.level, "first": block.first}
            for block in x.basis
        ],
        "points": x.points,
        **{f"jacobian/{name}": getattr(x.jacobian, name) for name in _SPARSE},
    }
    for k, block in enumerate(x.basis):
        plain |= {f"{k}/{name}": getattr(block, name) for name in _BINS}
        plain |= {f"{k}/{name}": block.table[name] for name in _COLUMNS}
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
    basis = []
    for k, block in enumerate(plain["blocks"]):
        if plain["version"] == 1:
            plain = plain | {f"{k}/transient_widening": 1.0}
        table = np.zeros(len(plain[f"{k}/status"]), TABLE)
        for name in _COLUMNS:
            table[name] = plain[f"{k}/{name}"]
        ensemble = Ensemble(*(block[field] for field in Ensemble._fields))
        bins = {name: plain[f"{k}/{name}"] for name in _BINS}
        basis.append(
            Primaries(ensemble, block["level"], block["first"], table=table, **bins)
        )
    points = plain["points"]
    shape = points[..., 0].size, sum(map(len, basis))
    jacobian = sparse.csr_array(tuple(plain[f"jacobian/{n}"] for n in _SPARSE), shape)
    return Expansion(points, jacobian, tuple(basis))
