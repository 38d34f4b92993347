import numpy as np
import pytest

from tests.oracle import assert_matches_oracle
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import merging
from xautocorr.log_binning import samples as boundary
from xautocorr.log_binning.samples import slabs, states_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "i2", "i4", "i8", "u1", "u8", "f2", "f4", ">f8", ">i4", "g"]
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_every_type_equals_its_float64_form(rng, dtype, order):
    lowest = 0 if dtype[0] in "u?" else -100
    block = rng.integers(lowest, 2 if dtype == "?" else 101, (9, 1100))
    block = block.astype(dtype, order=order)
    assert_matches_oracle(states_of(block, 3), block.astype(float), 3)


@pytest.mark.parametrize(
    "view",
    [
        pytest.param(lambda x: x[0, 0, ::3], id="strided"),
        pytest.param(lambda x: x[..., ::-1], id="reversed"),
        pytest.param(lambda x: x[::-1, 1::2, 5:90], id="reversed series"),
        pytest.param(lambda x: x.transpose(2, 1, 0)[::7], id="steps first"),
        pytest.param(lambda x: x.transpose(0, 2, 1)[:2, :30], id="steps in the middle"),
        pytest.param(lambda x: x.reshape(-1, 600).T[:, :12], id="many strips"),
        pytest.param(lambda x: x.reshape(-1, 3).T, id="three columns"),
        pytest.param(lambda x: np.broadcast_to(x[0, 0], (3, 100)), id="broadcast"),
        pytest.param(lambda x: np.broadcast_to(x[0, 0, 0], (50,)), id="one value"),
        pytest.param(lambda x: x[0, :, :1], id="one step"),
    ],
)
def test_every_layout_equals_the_oracle(rng, view):
    whole = rng.standard_normal((18, 10, 100))
    whole[rng.random(whole.shape) < 0.01] = np.nan
    whole.flags.writeable = False
    assert_matches_oracle(states_of(view(whole), 0), view(whole))


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1"])
@pytest.mark.parametrize("n_columns", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("n_unused", [0, 1, 20])
def test_a_few_columns_share_the_lanes(rng, dtype, n_columns, n_unused):
    whole = (30 * rng.standard_normal((2, 803, n_columns + n_unused))).astype(dtype)
    if dtype != "i1":
        whole[0, 200:300, 0] = whole[1, 517, n_columns - 1] = np.nan
    block = whole[..., :n_columns].transpose(0, 2, 1)
    assert_matches_oracle(states_of(block, 13), block.astype(float), 13)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1", "i2", "i4", "i8", "?"])
@pytest.mark.parametrize(("n_series", "order"), [(1, "C"), (4, "C"), (3, "F")])
@pytest.mark.parametrize("start", [0, 27])
def test_long_series_may_have_holes_and_steady_ends(rng, dtype, n_series, order, start):
    block = rng.integers(-2, 3, (n_series, 9000)).astype(dtype, order=order)
    for series, n_steady in zip(block, (700, 70, 9, 9000), strict=False):
        series[-n_steady:] = 1
    if block.dtype.kind == "f":
        block[0, [1000, 1100, 1279, 4096]] = block[-1, 5000:5300] = np.nan
    assert_matches_oracle(states_of(block, start), block.astype(float), start)


@pytest.mark.parametrize("first", range(8))
def test_wide_rows_start_anywhere_in_a_cache_line(rng, first):
    block = rng.standard_normal((40, 1048))[:, first : first + 1035].T
    assert_matches_oracle(states_of(block, 0), block)


def test_a_long_series_is_cut_into_several_rounds_of_pieces(rng):
    chain = rng.standard_normal(5 * 2**20 + 77)
    parts = [states_of(chain[i : i + 10**6], i) for i in range(0, len(chain), 10**6)]
    np.testing.assert_allclose(states_of(chain, 0), merging.merge(parts), 1e-10, 1e-14)


def test_a_field_of_a_packed_record_is_read(rng):
    records = np.zeros(200, dtype=[("flag", "i1"), ("x", "f8")])
    records["x"] = rng.standard_normal(200)
    assert_matches_oracle(states_of(records["x"], 0), records["x"])


@pytest.mark.parametrize("order", ["C", "F"])
def test_any_byte_but_zero_is_true(rng, order):
    stored = np.asarray(rng.choice([0, 0, 1, 2, 255], (9, 1100)), "u1", order=order)
    assert_matches_oracle(states_of(stored.view(bool), 3), 1.0 * (stored > 0), 3)


def test_masked_samples_are_missing(rng):
    block = np.ma.masked_greater(rng.integers(0, 50, (2, 300)), 48)
    assert_matches_oracle(states_of(block, 0), block.astype(float).filled(np.nan))


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_complex_sample_is_missing_if_either_part_is(rng, dtype):
    block = (rng.standard_normal((3, 200)) + 1j * rng.standard_normal((3, 200))).astype(
        dtype
    )
    block[1, 17] = np.nan
    states = states_of(block, 0)
    block[1, 17] = complex(np.nan, np.nan)
    assert_matches_oracle(states[:, :1], block.real)
    assert_matches_oracle(states[:, 1:], block.imag)


def test_each_series_can_begin_at_its_own_position(rng, monkeypatch):
    monkeypatch.setattr(boundary, "_SLAB_SAMPLES", 64)
    block, begin = rng.integers(0, 9, (3, 200)), np.array([0, 137, 900])
    expected = np.where(100 + np.arange(200) < begin[:, None], np.nan, block)
    states = states_of(block, 100, begin)
    assert not states[..., st.MISSING].any()
    assert states[:, 0, st.DISCARDED].tolist() == [0, 37, 200]
    states[:, 0, st.DISCARDED] = 0
    states[:, 0, st.MISSING] = np.isnan(expected).sum(axis=-1)
    assert_matches_oracle(states, expected, 100)


@pytest.mark.parametrize("grain", [None, (2, 30, 7)])
def test_slabs_tile_an_array_along_its_grain(grain):
    visits = np.zeros((5, 70, 900), int)
    for slab in slabs(visits.shape, 10_000, grain):
        visits[slab] += 1
        assert visits[slab].size <= 10_000
        assert all(
            s.start % g == 0 for s, g in zip(slab, grain or (1, 1, 1), strict=True)
        )
    assert (visits == 1).all()
