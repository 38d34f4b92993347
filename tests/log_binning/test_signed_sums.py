import itertools

import numpy as np
import pytest

from xautocorr.log_binning.signed_sums import summed_in_bins


@pytest.mark.parametrize(
    "view",
    [
        pytest.param(np.asarray, id="steps last"),
        pytest.param(np.asfortranarray, id="steps first"),
        pytest.param(lambda x: x[:, ::-1], id="reversed"),
        pytest.param(lambda x: np.broadcast_to(x[:, :1], x.shape), id="broadcast"),
    ],
)
def test_bins_of_any_length_hold_both_sums(view):
    rng, edges = np.random.default_rng(0), np.cumsum([0, 1, 7, 0, 8, 9, 31, 700])
    terms = view(rng.integers(-99, 99, (3, edges[-1])).astype(float))
    signs, reference = rng.choice(np.int8([-1, 1]), edges[-1]), np.arange(3.0)
    counts, sums = summed_in_bins(edges, signs, terms, reference)
    for k, (start, stop) in enumerate(itertools.pairwise(edges)):
        factors = np.stack([np.ones(stop - start), signs[start:stop]])
        shifted = terms[:, start:stop] - reference[:, None]
        np.testing.assert_array_equal(counts[:, k], factors.sum(-1))
        np.testing.assert_array_equal(sums[..., k], shifted @ factors.T)
