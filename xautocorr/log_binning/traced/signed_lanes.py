"""This kernel adds up a series without and with signs, eight steps at a time."""

from typing import Any

from numba import types

from xautocorr.compiling.tracing import Kept, Value, each, traced
from xautocorr.log_binning.traced import lanes
from xautocorr.log_binning.traced.lanes import GROUP, LANES


@traced(types.UniTuple(types.float64, 2))
def sums_of_groups(
    terms: Any, stride: Any, reference: Any, signs: Any, n_groups: Any
) -> tuple[Value, Value]:
    """Add up groups of float64 terms less the reference, without and with their signs.

    A group is eight steps. `terms` and `signs` are addresses: the terms lie `stride`
    bytes apart, and the signs are adjacent bytes. Each of the eight steps has its own
    running sums, so that no addition has to wait for the one before.
    """
    sums: Kept[Any] = Kept(((0.0, 0.0),) * (GROUP // LANES), LANES)
    for group in each(n_groups):
        new_sums = []
        for k, (plain, signed) in enumerate(sums.value):
            step = group * GROUP + k * LANES
            deviations = lanes.read_apart(terms + step * stride, stride) - reference
            sign = lanes.read_bytes(signs + step)
            new_sums.append((plain + deviations, signed + deviations * sign))
        sums.value = tuple(new_sums)
    plain, signed = (sum(halves) for halves in zip(*sums.value, strict=True))
    return lanes.total(plain), lanes.total(signed)
