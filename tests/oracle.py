"""The state of a series, computed in the slow and obvious way."""

import numpy as np

from xautocorr.log_binning import layout as st


def bins_of(series, start, size):
    """Indices and averages of aligned bins, from the first valid sample to the last."""
    valid = np.flatnonzero(~np.isnan(series)) + start
    indices = np.arange(-(-valid[0] // size), (valid[-1] + 1) // size)
    lo = indices * size - start
    return indices, np.array([series[i : i + size].mean() for i in lo])


def oracle_state(series, start=0):
    series = np.asarray(series, dtype=float)
    state = st.empty((), start, start + len(series))
    valid = np.flatnonzero(~np.isnan(series))
    if len(valid) == 0:
        return state
    state[st.MISSING] = len(series) - len(valid)
    steady = valid[-1]
    while steady > 0 and series[steady - 1] == series[valid[-1]]:
        steady -= 1
    state[[st.FIRST, st.END, st.STEADY]] = start + np.array(
        [valid[0], valid[-1] + 1, steady]
    )
    first, last, size = start + valid[0], start + valid[-1], 8
    while last // size - first // size >= st.N_COARSE:
        size *= 2
    slots = (start + valid) // size % st.N_COARSE
    st.coarse_sums(state)[:] = np.bincount(slots, series[valid], st.N_COARSE)
    for level, fields in enumerate(st.by_level(state)):
        indices, bins = bins_of(series, start, 2**level)
        if len(bins) == 0:
            break
        fields[[st.HEAD, st.TAIL]] = bins[0], bins[-1]
        whole = bins[~np.isnan(bins)]
        if len(whole):
            fields[[st.BINS, st.MEAN]] = len(whole), whole.mean()
            fields[st.SQUARES] = ((whole - whole.mean()) ** 2).sum()
        steps = np.diff(bins)
        siblings = steps[(indices[1:] % 2 == 1) & ~np.isnan(steps)]
        cousins = steps[(indices[1:] % 2 == 0) & ~np.isnan(steps)]
        fields[[st.PAIRS, st.COUSINS]] = len(siblings), len(cousins)
        fields[[st.PAIR_2, st.PAIR_4]] = (siblings**2).sum(), (siblings**4).sum()
        fields[st.COUSIN_2] = (cousins**2).sum()
    return state


def assert_matches_oracle(states, block, start=0):
    """`states` is (..., part, field) and `block` is real, (..., step)."""
    assert states.shape[:-2] == block.shape[:-1]
    for index in np.ndindex(block.shape[:-1]):
        expected = oracle_state(block[index], start)
        np.testing.assert_array_equal(
            states[index][0, : st.COARSE], expected[: st.COARSE]
        )
        np.testing.assert_allclose(states[index][0], expected, rtol=1e-10, atol=1e-12)
