"""This kernel adds up samples in bins, without and with a sign for each step.

`bin_sums` explains what the signed sums are for.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined, plain_int
from xautocorr.log_binning.traced.lanes import GROUP
from xautocorr.log_binning.traced.signed_lanes import sums_of_groups

# If the series lie side by side in memory, this many steps are read at a time. They
# stay in the cache until every series has been added up.
_BATCH_STEPS = 256


def summed_in_bins(
    edges: Integers, signs: NDArray[np.int8], terms: NDArray[Any], reference: Any = 0.0
) -> tuple[Floats, NDArray[Any]]:
    """Add up terms (..., step), less each series' reference, in bins with these edges.

    Return the counts (2, bin) and the sums (..., 2, bin). On the axis of length 2, the
    first entry is the plain total, and the second has each step multiplied by its sign.
    """
    if np.iscomplexobj(terms):
        (counts, real), (_, imag) = (
            summed_in_bins(edges, signs, part(terms), part(reference))
            for part in (np.real, np.imag)
        )
        return counts, real + 1j * imag
    *shape, length = terms.shape
    rows = np.require(terms, float, "A").reshape(-1, length, 1)
    counts, sums = (
        np.zeros((2, len(edges) - 1)),
        np.zeros((len(rows), 2, len(edges) - 1)),
    )
    _add_to_bins(
        # A broadcast axis makes every array non-contiguous and read-only to numba, so
        # one compilation serves all memory layouts.
        np.broadcast_to(rows, (len(rows), length, 2)),
        np.array(np.broadcast_to(reference, shape), float).ravel(),
        edges,
        np.ascontiguousarray(signs),
        _BATCH_STEPS if abs(rows.strides[0]) < abs(rows.strides[1]) else length,
        counts,
        sums,
    )
    return counts, sums.reshape(*shape, *counts.shape)


@compiled
def _add_to_bins(
    rows: Floats,
    references: Floats,
    edges: Integers,
    signs: NDArray[np.int8],
    batch_steps: int,
    counts: Floats,
    sums: Floats,
) -> None:
    for k in range(len(edges) - 1):
        for start in range(edges[k], edges[k + 1], batch_steps):
            stop = min(start + batch_steps, edges[k + 1])
            batch_signs, sign_sum = signs[start:stop], 0
            for step in range(len(batch_signs)):
                sign_sum += batch_signs[step]
            counts[0, k] += len(batch_signs)
            counts[1, k] += sign_sum
            for series in range(len(rows)):
                terms = rows[series, start:stop, 0]
                plain, signed = _both_sums(terms, references[series], batch_signs)
                sums[series, 0, k] += plain
                sums[series, 1, k] += signed


@inlined
def _both_sums(
    terms: Floats, reference: float, signs: NDArray[np.int8]
) -> tuple[float, float]:
    """Add up the terms less the reference, without and with their signs."""
    n_groups, plain, signed = len(terms) // GROUP, 0.0, 0.0
    if n_groups:
        terms_address, signs_address = (
            plain_int(terms.ctypes.data),
            plain_int(signs.ctypes.data),
        )
        plain, signed = sums_of_groups(
            terms_address, terms.strides[0], reference, signs_address, n_groups
        )
    for step in range(n_groups * GROUP, len(terms)):
        plain += terms[step] - reference
        signed += (terms[step] - reference) * signs[step]
    return plain, signed
