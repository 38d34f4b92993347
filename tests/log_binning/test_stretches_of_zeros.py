import itertools

import numpy as np
import pytest

from xautocorr.log_binning import layout as st
from xautocorr.log_binning import stretches_of_zeros as zeros


def obvious_tally(probes):
    """The fields of a closed tally, from `LONGEST` on."""
    probes = probes[~np.isnan(probes)]
    rests = [(value, len(list(run))) for value, run in itertools.groupby(probes)]
    octaves = np.zeros(st.TALLIES_SHAPE[1] - zeros.OCTAVES)
    for value, length in rests:
        octaves[min(length.bit_length(), len(octaves)) - 1] += length * (value == 0)
    longest = max((length for value, length in rests if value), default=0)
    moves = sum(a != 0 and b != 0 for (a, _), (b, _) in itertools.pairwise(rests))
    return [longest, len(probes), moves, *octaves]


@pytest.mark.parametrize("seed", range(20))
def test_any_grouping_of_any_chunking_gives_the_obvious_tallies(seed):
    rng = np.random.default_rng(seed)
    length, start = 40_000, int(rng.choice([0, 7, 2**16 - 9000]))
    samples = rng.standard_normal((3, length))
    for row in samples[1:]:
        for at in rng.integers(length, size=30):
            row[at : at + 2 ** rng.integers(15)] = rng.choice([0, 0, 1, np.nan])
    weights, begin = (
        rng.random(samples.shape) > 0.1 * (seed % 2),
        start + np.r_[0, 0, 99],
    )
    edges = np.sort([0, length, *rng.integers(length, size=12), 500, 500, 540, 600])
    pieces = [
        zeros.tallies_of(samples[:, lo:hi], weights[:, lo:hi], start + lo, begin)
        for lo, hi in itertools.pairwise(edges)
    ]
    while len(pieces) > 1:
        k = rng.integers(len(pieces) - 1)
        pieces[k : k + 2] = [zeros.joined(*pieces[k : k + 2])]
    whole = zeros.tallies_of(samples, weights, start, begin)
    np.testing.assert_array_equal(pieces[0], whole)

    positions = start + np.arange(length)
    samples[~weights | (positions < begin[:, None])] = np.nan
    grids = (positions % 31 == 30) & (positions < 2**16), positions % 251 == 250
    expected = [[obvious_tally(row[grid]) for grid in grids] for row in samples]
    np.testing.assert_array_equal(zeros.closed(whole)[..., zeros.LONGEST :], expected)
