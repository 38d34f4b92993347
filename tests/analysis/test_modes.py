import numpy as np
import pytest
import xarray as xr

import xautocorr
from benchmarks import processes, simulation
from tests.support import approx, ar, assert_same, flags
from xautocorr import Status


@pytest.fixture(scope="module")
def chains():
    kinds = {
        "white": processes.ar1(0),
        "alternating": processes.ar1(-0.8),
        "two": processes.decays("", [2, 40], [0.6, 0.4]),
        "ringing": processes.beside(processes.oscillator(12, 4), 50, 0.3),
    }
    drawn = [simulation.draw(kind, 60_000, 1, 0)[0] for kind in kinds.values()]
    return xr.concat(drawn, xr.Variable("kind", list(kinds)))


@pytest.fixture(scope="module")
def found(chains):
    return chains.autocorr.modes("step")


def test_slowest_first_and_padded(found):
    assert found.n_modes.values.tolist() == [0, 1, 2, 2]
    assert not flags(found)
    np.testing.assert_array_equal(found.timescale.notnull().sum("mode"), found.n_modes)
    np.testing.assert_allclose(found.timescale.sel(kind="two")[:2], [40, 2], rtol=0.2)
    np.testing.assert_allclose(found.frequency[1:, 0], [0.5, 0, 0])
    assert found.frequency[3, 1] == approx(1 / 12, rel=0.03)
    np.testing.assert_allclose(found.weight.sum("mode") + found.weight_white, 1)
    for name in ("timescale", "weight", "frequency"):
        assert not (found[f"{name}_lower"] > found[name]).any()
        assert not (found[f"{name}_upper"] < found[name]).any()


def test_lazy_for_any_chunks_and_batch(chains, found):
    lazy = chains.chunk(step=7001, kind=1).autocorr.modes("step")
    assert all(variable.chunks for variable in lazy.values())
    assert_same(lazy, found, rtol=1e-5)


def test_a_state_a_tree_and_a_table(chains, found):
    assert_same(chains.autocorr.state("step").modes(), found)
    tree = chains.to_dataset(name="x").autocorr.modes("step")
    table = xautocorr.to_table(tree)
    assert table["mode"].tolist() == [0, 0, 0, 1, 0, 1]
    assert table.timescale.isna().tolist() == [True] + [False] * 5


def test_a_binning_table():
    curve = ar(np.exp(-1 / 8), 2**18).autocorr.binning()
    found = xautocorr.from_binning(
        curve.bin_variance.values, curve.n_bins.values
    ).modes()
    assert found.n_modes == 1
    assert found.timescale_lower[0] < 8 < found.timescale_upper[0] < 9


def test_equal_weights_change_nothing(chains, found):
    weighted = chains.autocorr.modes(
        "step", weights=xr.ones_like(chains[0].drop_vars("kind"))
    )
    assert_same(weighted, found, rtol=1e-4)


def test_series_without_an_answer():
    chains = xr.concat([ar(0.5, 500)] * 3 + [ar(0.999, 500)], "case").copy()
    chains[0], chains[1], chains[2, 7] = 1.0, np.nan, np.inf
    found = chains.autocorr.modes("step")
    expected = [Status.CONSTANT, Status.NO_DATA, Status.NON_FINITE, Status.TOO_SHORT]
    assert (found.status.values & expected).all()
    assert found.n_modes.values.tolist() == [0, 0, 0, 1]
    assert chains[:0].autocorr.modes("step").sizes == {"case": 0, "mode": 4}


@pytest.mark.parametrize("length", [2, 5, 33, 4096])
def test_odd_chains_get_weights_that_add_up(length):
    t, rng = np.arange(length), np.random.default_rng(0)
    chains = [t, t % 2, t == 0, 2 * t < length, np.sin(t), t**9.0, np.sin(t / 300)]
    chains += [rng.standard_cauchy(length), np.diff(rng.random(length + 1))]
    found = xr.DataArray(chains).autocorr.modes("dim_1")
    np.testing.assert_allclose(found.weight.sum("mode") + found.weight_white, 1)
    assert (found.status[[0, 3, 5, 6]] > 0).all()


def test_a_dimension_named_mode_is_refused():
    with pytest.raises(ValueError, match="rename"):
        ar(0.5, 100, 2).rename(replica="mode").autocorr.modes("step")


def test_a_table_of_the_lazy_modes_of_several_variables():
    x = xautocorr.models.ar1(0.5, 4000, n_replicas=2, seed=0)
    lazy = xr.Dataset({"a": x, "b": -x}).chunk(step=1000).autocorr.modes("step")
    assert list(xautocorr.to_table(lazy).n_modes) == [1] * 4
    assert lazy["a/timescale"].chunks
