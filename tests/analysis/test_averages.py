import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyblock
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs

import xautocorr
from tests.strategies import chains, chunkings
from tests.support import approx, ar, archive, assert_same, assert_tau
from xautocorr import AutocorrWarning, Status

SUMMARY = [
    "average",
    "std_error",
    "variance",
    "n_samples",
    "tau_int",
    "tau_int_error",
    "ess",
    "status",
]
SUMMARY += ["n_required", "n_discarded"]


@pytest.fixture
def run():
    energy = ar(0.8, 5000, 6).values.reshape(2, 3, 5000)
    return xr.Dataset(
        {
            "energy": (("beta", "replica", "step"), energy, {"units": "eV"}),
            "spin": (("step", "replica"), np.sign(ar(0.5, 5000, 3, seed=1).values.T)),
            "comment": ("step", ["text"] * 5000),
            "volume": ("beta", [1.0, 2.0]),
        },
        coords={
            "beta": ("beta", [0.4, 0.5], {"units": "1/eV"}),
            "phase": ("beta", ["hot", "cold"]),
            "step": ("step", 0.5 * np.arange(5000), {"units": "ps"}),
            "size": 12,
        },
    )


@given(chains(), hs.data())
def test_any_dask_chunking_gives_the_eager_result(samples, data):
    chunks = tuple(data.draw(chunkings(n)) for n in samples.shape)
    dims = [*"ab"[: samples.ndim - 1], "step"]
    lazy = xr.DataArray(da.from_array(samples, chunks), dims=dims)
    with dask.config.set(scheduler="sync"):
        result = lazy.autocorr.binning("step").compute()
    expected = xr.DataArray(samples, dims=dims).autocorr.binning("step")
    xr.testing.assert_allclose(result, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("length", [2**12 - 1, 2**12, 2**12 + 1, 10_001])
def test_bin_variance_equals_pyblock(length, through):
    chain = ar(0.9, length)
    levels = pyblock.blocking.reblock(chain.values)
    result = through(chain).autocorr.binning()
    np.testing.assert_array_equal(result.n_bins, [level.ndata for level in levels])
    expected = [level.cov for level in levels]
    np.testing.assert_allclose(result.bin_variance, expected, rtol=1e-10)


def test_binning_estimators_follow_their_definitions():
    chain = ar(0.7, 1000).values
    sizes = 2 ** np.arange(9)
    w = np.array(
        [m * chain[: 1000 // m * m].reshape(-1, m).mean(1).var(ddof=1) for m in sizes]
    )
    result = xr.DataArray(chain).autocorr.binning()
    np.testing.assert_array_equal(result.bin_size, sizes)
    np.testing.assert_allclose(result.tau_naive, w / w[0])
    np.testing.assert_allclose(result.theta, [*np.diff(w), np.nan])
    np.testing.assert_allclose(
        result.tau_corrected, [np.nan, *(2 * w[1:] - w[:-1]) / w[0]]
    )


@pytest.mark.parametrize(
    "name", ["bin_variance", "theta", "tau_naive", "tau_corrected"]
)
def test_binning_errors_match_the_scatter_on_the_plateau(name):
    result = ar(0.5, 2**13, 1000).autocorr.binning("step").sel(bin_size=64)
    # A standard deviation from 1000 runs is good to 2.2%.
    assert result[name + "_error"].mean() == approx(result[name].std(), rel=0.09)


@pytest.mark.parametrize("method", ["likelihood", "gls"])
def test_spectrum_of_one_mode(method, through):
    result = through(ar(0.9, 2**20)).autocorr.spectrum(method=method).compute()
    assert_tau(result, 19)
    total = result.weight.sum() + result.weight_alternating.sum() + result.weight_white
    assert total == approx(1, abs=0.02)
    assert result.ess == approx(2**20 / result.tau_int)
    assert result.std_error == approx(np.sqrt(result.variance / result.ess))
    assert result.status == 0
    implied = xautocorr.autocorrelation(result.chunk(), [0, 3, 10])
    np.testing.assert_allclose(implied, 0.9 ** np.array([0, 3, 10]), atol=0.03)


def test_results_are_labelled(run):
    result = run.energy.autocorr.spectrum("step")
    assert set(result.coords) == {"beta", "phase", "size", "bin_size", "timescale"}
    assert result.beta.attrs == {"units": "1/eV"}
    assert result.weight.dims == ("beta", "replica", "timescale")
    assert all("long_name" in array.attrs for array in result.values())
    assert result.average.units == result.std_error.units == "eV"
    assert result.tau_int.units == "samples"
    assert (result.sample_spacing, result.sample_spacing_units) == (0.5, "ps")
    meanings = zip(
        result.status.flag_meanings.split(), result.status.flag_masks, strict=True
    )
    assert dict(meanings) == Status.__members__


def test_spectrum_holds_summary_binning_and_tau_int(run):
    accessor = run.energy.autocorr
    result = accessor.spectrum("step")
    names = [*SUMMARY, "tau_int_lower", "tau_int_upper"]
    assert list(accessor.summary("step")) == names
    assert_same(result[names], accessor.summary("step"))
    assert_same(result[list(accessor.binning("step"))], accessor.binning("step"))
    assert_same(result.tau_int, accessor.tau_int("step"))
    assert_same(result, accessor.state("step").spectrum())


def test_datasets_and_trees_map_over_numeric_variables(run):
    result = run.autocorr.spectrum("step")
    assert list(result.children) == ["energy", "spin"]
    assert_same(result["spin"].to_dataset(), run.spin.autocorr.spectrum("step"))
    assert list(run.autocorr.tau_int("step")) == ["energy", "spin"]

    tree = xr.DataTree.from_dict({"a/b": run, "c": run[["spin"]], "d": run[["volume"]]})
    assert_same(
        tree.autocorr.spectrum("step")["a/b/spin"].to_dataset(),
        result["spin"].to_dataset(),
    )
    assert_same(tree.autocorr.tau_int("step")["c/spin"], result["spin"].tau_int)
    assert list(tree["a"].autocorr.summary("step")["b"].children) == ["energy", "spin"]


def test_names_that_are_no_paths_survive_in_the_table():
    names = ["dH/dl", "dH_dl", "..", 7]
    table = xautocorr.to_table(
        xr.Dataset(dict.fromkeys(names, ar(0, 2000))).autocorr.summary()
    )
    assert list(table.variable) == [str(name) for name in names]


def test_to_table_has_a_row_for_each_series(run, through):
    result = through(run).autocorr.spectrum("step")
    table = xautocorr.to_table(result)
    assert list(table.columns[:13]) == ["variable", "beta", "replica", *SUMMARY]
    assert list(table.variable) == ["energy"] * 6 + ["spin"] * 3
    np.testing.assert_allclose(
        table.average[:6], run.energy.mean("step").values.ravel()
    )
    assert pd.isna(table.beta[6:]).all()
    assert len(xautocorr.to_table(run.spin.autocorr.binning("step"))) == 3 * 12
    assert xautocorr.to_table(run.spin[:, 0].autocorr.tau_int()).shape == (1, 2)


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("chunks", [None, {"replica": (1, 2), "step": 777}])
def test_results_round_trip(run, chunks, tmp_path):
    result = (run.chunk(chunks) if chunks else run).autocorr.spectrum("step")
    result.to_zarr(tmp_path / "r.zarr")
    result.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    for name, engine in [("r.zarr", "zarr"), ("r.nc", "h5netcdf")]:
        with xr.open_datatree(tmp_path / name, engine=engine) as stored:
            xr.testing.assert_identical(stored, result.compute())


@pytest.mark.usefixtures("no_compute")
def test_nothing_is_computed_while_building(run):
    lazy = run.drop_indexes("step").chunk({"step": 700, "replica": 2})
    options = {"dim": "step", "replica_dim": "replica", "discard": "auto"}
    results = [
        lazy.energy.autocorr.spectrum(**options).weight,
        lazy.autocorr.burn_in("step").spin,
        lazy.autocorr.state(**options).summary()["spin"].tau_int,
        lazy.energy.autocorr.bin_averages(n_bins=5, **options),
        lazy.energy.autocorr.covariance(between="beta", **options),
        lazy.energy.autocorr.reweight(lazy.spin, **options).std_error,
        lazy.autocorr.propagate(lambda a: a.energy / a.spin, **options).std_error,
    ]
    assert all(isinstance(result.data, da.Array) for result in results)


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
@pytest.mark.parametrize("discard", [0, 50])
def test_each_chunk_is_read_once(run, chunks, discard, tmp_path, monkeypatch):
    monkeypatch.setattr("xautocorr.engine.reduction._FILE_SLAB_SAMPLES", 1000)
    run = run[["energy", "spin"]].drop_vars("phase")
    opened, reads = archive(tmp_path, run, {"step": 600, "replica": 2}, chunks=chunks)
    result = opened.autocorr.spectrum("step", discard=discard).compute()
    assert len(reads) == 2 * 2 * 9
    assert set(reads.values()) == {1}
    assert_same(
        result["spin"].to_dataset(),
        run.spin[discard:]
        .autocorr.spectrum("step")
        .assign(n_discarded=result["spin"].n_discarded),
    )


def test_one_warning_counts_the_flagged_series(run):
    run["energy"][0] = 1.0
    run["spin"][:, 0] = np.nan
    with pytest.warns(AutocorrWarning) as caught:
        run.autocorr.summary("step")
    (warning,) = caught
    assert str(warning.message).startswith("4 of 9 series flagged: 3 CONSTANT (check")
    assert warning.filename == __file__


@pytest.mark.parametrize("shape", [(0, 100), (3, 0), (0, 0)])
@pytest.mark.parametrize("replica_dim", [None, "site"])
@pytest.mark.parametrize("discard", [0, "auto"])
def test_empty_dimensions(shape, replica_dim, discard, through):
    samples = through(xr.DataArray(np.zeros(shape), dims=("site", "step")))
    result = samples.autocorr.spectrum("step", replica_dim=replica_dim, discard=discard)
    assert result.status.shape == (() if replica_dim else shape[:1])
    assert (result.compute().status == Status.NO_DATA).all()
