import numpy as np
import pytest

from xautocorr.ranks import knots

RNG = np.random.default_rng(0)
SAMPLES = {
    "normal": RNG.normal(size=5000),
    "ties": RNG.poisson(30, 5000).astype(float),
    "sorted": np.arange(5000.0),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", SAMPLES)
def test_knots_are_the_extremes_of_each_tier_in_any_blocks(name, weighted):
    x, n = SAMPLES[name], 8
    weights = np.exp(np.linspace(-70, 70, len(x))) if weighted else None
    samples = knots.tiered(x, weights, np.arange(len(x)))
    tiers = np.maximum(samples.tiers, samples.tiers.max() - 64)
    above = [np.unique(x[tiers >= tier]) for tier in np.unique(tiers)]
    expected = np.unique(np.concatenate([[*v[:n], *v[-n:]] for v in above]))
    for seams in ([], [1, 1, 9, 2000], range(100, 5000, 100)):
        blocks = zip(*(np.split(field, seams) for field in samples), strict=True)
        parts = [knots.sift([knots.Tiered(*block)], n) for block in blocks]
        found = knots.sift(parts[::-1], n).values
        np.testing.assert_array_equal(np.unique(found), expected)


@pytest.mark.parametrize("stride", [1, 2, 1024])
def test_each_tier_is_half_as_likely_at_any_stride(stride):
    n = 2**16
    tiers = knots.tiered(np.zeros(n), None, stride * np.arange(n)).tiers
    expected = n / 2.0 ** np.arange(1, 9)
    assert np.all(abs(np.bincount(tiers)[:8] - expected) < 4 * np.sqrt(expected))


@pytest.mark.parametrize("n_knots", [1, 2, 3, 64, 1001])
def test_cells_tell_knots_from_what_lies_between(n_knots):
    values = np.random.default_rng(1).integers(2 * n_knots - 1, size=(3, 700))
    found = knots.cells(2.0 * np.arange(n_knots), values.astype(float))
    np.testing.assert_array_equal(found, values)
