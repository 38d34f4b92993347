import itertools

import numpy as np
import pytest

from xautocorr.joint import cross_sums
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.samples import states_of


@pytest.mark.parametrize("seed", range(24))
def test_any_split_gives_the_state_of_any_combination(seed):
    rng = np.random.default_rng(seed)
    length = rng.integers(1, 5000 if seed % 2 else 40)
    samples = rng.normal(1e4, 1, (2, 4, length))
    samples[..., rng.random(length) < 0.02 * (seed % 3)] = np.nan
    samples[:, 3, rng.integers(length, size=2)] = [np.nan, np.inf]  # Harms no other.
    edges = np.sort([0, length, *rng.integers(0, length + 1, 5)])
    parts = [
        cross_sums.sums_of(samples[..., a:b], a) for a, b in itertools.pairwise(edges)
    ]
    parts = [parts[5], cross_sums.merge(parts[:2]), cross_sums.merge(parts[2:5])]
    matrices = cross_sums.finish(cross_sums.merge(parts))[..., :3, :3]
    v = rng.normal(size=3)
    levels = st.by_level(states_of(v @ samples[:, :3], 0))[:, 0]
    expected = levels[..., list(cross_sums.QUADRATIC)]
    np.testing.assert_allclose(matrices @ v @ v, expected, rtol=1e-8, atol=1e-9)
