"""The kernel that adds up samples in bins, without and with a sign for each step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined

# Where the series lie side by side in memory, the steps that are read at a time. They
# stay in the cache until each series has had its turn.
_STEPS = 256


def summed_in_bins(
    edges: Integers, signs: NDArray[np.int8], terms: NDArray[Any], reference: Any = 0.0
) -> tuple[Floats, NDArray[Any]]:
    """Add up terms (..., step), less each series' reference, between these edges.

    Returns the sums (2, bin) of ones and the sums (..., 2, bin) of the terms.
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
    _add_up(
        # With a repeated axis, any layout has one signature for the compiler.
        np.broadcast_to(rows, (len(rows), length, 2)),
        np.array(np.broadcast_to(reference, shape), float).ravel(),
        edges,
        signs,
        _STEPS if abs(rows.strides[0]) < abs(rows.strides[1]) else length,
        counts,
        sums,
    )
    return counts, sums.reshape(*shape, *counts.shape)


@compiled
def _add_up(
    rows: Floats,
    references: Floats,
    edges: Integers,
    signs: NDArray[np.int8],
    n_at_a_time: int,
    counts: Floats,
    sums: Floats,
) -> None:
    for k in range(len(edges) - 1):
        for start in range(edges[k], edges[k + 1], n_at_a_time):
            stop = min(start + n_at_a_time, edges[k + 1])
            own_signs, balance = signs[start:stop], 0
            for step in range(len(own_signs)):
                balance += own_signs[step]
            counts[0, k] += len(own_signs)
            counts[1, k] += balance
            for series in range(len(rows)):
                terms = rows[series, start:stop, 0]
                plain, signed = _both_sums(terms, references[series], own_signs)
                sums[series, 0, k] += plain
                sums[series, 1, k] += signed


@inlined
def _both_sums(
    terms: Floats, reference: float, signs: NDArray[np.int8]
) -> tuple[float, float]:
    """Even and odd steps have sums of their own, so that additions can overlap."""
    even = odd = signed_even = signed_odd = 0.0
    for pair in range(len(terms) // 2):
        first = terms[2 * pair] - reference
        second = terms[2 * pair + 1] - reference
        even += first
        odd += second
        signed_even += first * signs[2 * pair]
        signed_odd += second * signs[2 * pair + 1]
    if len(terms) % 2:
        even += terms[-1] - reference
        signed_even += (terms[-1] - reference) * signs[-1]
    return even + odd, signed_even + signed_odd
