import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

from tests.oracle import assert_matches_oracle
from tests.strategies import chains, chunkings
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import merging
from xautocorr.log_binning.samples import states_of


def pieces_of(samples, sizes, start=0):
    edges = np.cumsum([0, *sizes])
    return [
        states_of(samples[..., lo : lo + size], start + int(lo))
        for lo, size in zip(edges, sizes, strict=False)
    ]


@settings(max_examples=300)
@given(chains(), hs.sampled_from([0, 1, 5, 64, 1001, 2**40 - 3]), hs.data())
def test_any_grouping_of_any_chunking_equals_the_oracle(samples, start, data):
    if data.draw(hs.booleans()):
        samples = np.asfortranarray(samples)
    pieces = pieces_of(samples, data.draw(chunkings(samples.shape[-1])), start)
    while len(pieces) > 1:
        lo = data.draw(hs.integers(0, len(pieces) - 2))
        hi = data.draw(hs.integers(lo + 2, len(pieces)))
        pieces[lo:hi] = [merging.merge(data.draw(hs.permutations(pieces[lo:hi])))]
    assert_matches_oracle(pieces[0], samples, start)


@given(chains(), hs.data())
def test_merge_leaves_its_inputs_unchanged(samples, data):
    pieces = pieces_of(samples, data.draw(chunkings(samples.shape[-1])))
    before = [piece.copy() for piece in pieces]
    merged = merging.merge(pieces)
    for piece, copy in zip(pieces, before, strict=True):
        np.testing.assert_array_equal(piece, copy)
        assert not np.shares_memory(piece, merged)


@pytest.mark.parametrize("start", [9, 11])
def test_merge_refuses_ranges_that_do_not_meet(start):
    with pytest.raises(ValueError, match=f"stops at position 10.*starts at {start}"):
        merging.merge([states_of(np.ones(10), 0), states_of(np.ones(10), start)])


def test_size_follows_the_range_and_not_the_position():
    assert states_of(np.ones(1), 2**50).size == st.HEADER + st.FIELDS
