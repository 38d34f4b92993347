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
    samples = knots.tiered(
        x, weights, knots.tiers_of_positions(np.array([0]), len(x))[0]
    )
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
    tiers = knots.tiers_of_positions(stride * np.arange(n), 1).ravel()
    expected = n / 2.0 ** np.arange(1, 9)
    assert np.all(abs(np.bincount(tiers)[:8] - expected) < 4 * np.sqrt(expected))


@pytest.mark.parametrize("n_knots", [1, 2, 3, 64, 1001])
def test_cells_tell_knots_from_what_lies_between(n_knots):
    values = np.random.default_rng(1).integers(2 * n_knots - 1, size=(3, 700))
    found = knots.cells(2.0 * np.arange(n_knots), values.astype(float))
    np.testing.assert_array_equal(found, values)


def test_a_tier_depends_on_its_position_alone():
    whole = knots.tiers_of_positions(np.array([0]), 600)
    runs = knots.tiers_of_positions(np.array([0, 200, 400]), 200)
    np.testing.assert_array_equal(runs.ravel(), whole.ravel())


@pytest.mark.parametrize("spacing", [1, 3, 50])
@pytest.mark.parametrize(
    "values",
    [
        pytest.param(1e9 + RNG.standard_cauchy(5000), id="far from zero"),
        pytest.param(np.sinh(RNG.uniform(-710, 710, 5000)), id="every octave"),
        pytest.param(RNG.normal(RNG.integers(3, size=5000), 1e-13), id="clusters"),
        pytest.param(np.r_[-3:4, -0.0] * 5e-324, id="both zeros"),
        pytest.param(np.r_[-np.inf, -1.7e308, 1e308, 1.7e308, np.inf], id="overflow"),
    ],
)
def test_cells_are_those_of_a_binary_search(values, spacing):
    some = np.unique(values[np.isfinite(values)])[::spacing]
    sides = sum(np.searchsorted(some, values, side) for side in ("left", "right"))
    expected = np.clip(sides - 1, 0, 2 * len(some) - 2)
    np.testing.assert_array_equal(knots.cells(some, values), expected)
    for weights in (None, np.arange(len(values), dtype=float)):
        totals = np.bincount(expected, weights, 2 * len(some) - 1)
        np.testing.assert_array_equal(knots.cell_weights(some, values, weights), totals)
