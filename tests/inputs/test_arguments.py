import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar, archive, assert_same
from xautocorr import AutocorrWarning

X = ar(0.5, 2000, 2)


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (
            X,
            {"dim": "time"},
            ValueError,
            r"variable 'x' has no dimension 'time'.*'step'",
        ),
        (X, {"dim": None}, ValueError, "pass dim="),
        (X, {"dim": ["step", "replica"]}, TypeError, "replica_dim"),
        (X, {"replica_dim": "chain"}, ValueError, "no dimension 'chain'"),
        (X, {"replica_dim": "step"}, ValueError, "both"),
        (X, {"discard": -1}, ValueError, "at least 0"),
        (X, {"discard": 0.1}, TypeError, "integer"),
        (X, {"discard": True}, TypeError, "integer"),
        (X, {"discard": "half"}, ValueError, '"auto"'),
        (X, {"method": "fft"}, ValueError, "method must be"),
        (X, {"ratio": 2}, ValueError, "options of"),
        (X, {"method": "gls", "ratio": 1}, ValueError, "ratio must"),
        (X, {"method": "gls", "min_bins": 1}, ValueError, "min_bins must"),
        (X.astype(str), {}, TypeError, "variable 'x' has dtype.*astype"),
        (X.astype(object), {}, TypeError, "dtype object"),
        (X.astype(int).astype("datetime64[ns]"), {}, TypeError, "datetime64"),
        (X.astype(str).to_dataset(), {}, TypeError, "variable 'x' has dtype"),
        (X.rename(replica="timescale"), {}, ValueError, "'x'.*'timescale'.*rename"),
        (X.assign_coords(weight=2.0), {}, ValueError, "'weight'.*rename"),
        ("run.csv", {}, TypeError, "open_run"),
    ],
)
def test_a_wrong_call_names_its_cause(data, options, error, message):
    with pytest.raises(error, match=message):
        xautocorr.spectrum(data, **{"dim": "step", **options})


def test_a_wrong_call_reads_nothing(tmp_path):
    run = xr.Dataset({"good": X, "wrong": X.rename(replica="bin_size")})
    opened, reads = archive(tmp_path, run, {"step": 500}, chunks=None)
    with pytest.raises(ValueError, match="'wrong'"):
        opened.autocorr.spectrum("step")
    assert not reads


def test_unknown_chunk_sizes_are_refused():
    samples = da.ones(100, chunks=10)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        xr.DataArray(samples[samples > 0], dims="step").autocorr.summary()


def test_a_foreign_chunked_array_is_refused_and_not_loaded():
    class Foreign:
        shape, ndim, dtype, chunks = (100,), 1, np.dtype(float), ((100,),)
        __array_namespace__ = __array_function__ = __array_ufunc__ = None

    with pytest.raises(TypeError, match=r"Foreign.*only dask.array"):
        xr.DataArray(xr.Variable("step", Foreign())).autocorr.summary()


def test_pandas_nullable_numbers():
    frame = pd.DataFrame({"x": pd.array([*range(50), None], dtype="Int64")})
    result = frame.to_xarray().x.autocorr.binning()
    assert_same(result, xr.DataArray(np.arange(50)).autocorr.binning())


@pytest.mark.parametrize(
    ("steps", "spacing", "units"),
    [
        (np.arange(0, 20_000, 10, dtype=np.uint32), 10, None),
        (pd.RangeIndex(0, 6000, 3), 3, None),
        (np.round(np.arange(2000) / 3, 2), 1 / 3, None),
        ((1e4 + np.arange(2000) * 0.002).astype(np.float32), 0.002, None),
        (pd.date_range("2020", periods=2000, freq="min"), 60, "s"),
    ],
)
def test_even_steps_give_a_spacing(steps, spacing, units):
    with warnings.catch_warnings(action="error"):
        result = X.assign_coords(step=steps).autocorr.binning("step")
    assert result.sample_spacing == approx(spacing, rel=1e-3)
    assert result.attrs.get("sample_spacing_units") == units


@pytest.mark.parametrize("shift", [-100, -1, 1, 500])
@pytest.mark.parametrize("position", [1, 40_000])
@pytest.mark.parametrize("scale", [1, 0.1])
def test_a_restart_is_named_by_its_position(shift, position, scale, through):
    steps = np.arange(50_000)
    steps[position:] += shift
    chain = through(ar(0.5, 50_000).assign_coords(step=steps * scale))
    with pytest.warns(AutocorrWarning, match=f"at position {position} "):
        assert "sample_spacing" not in chain.autocorr.binning().attrs
    with warnings.catch_warnings(action="error"):
        assert chain.autocorr.binning(discard=position).sample_spacing == approx(scale)


PACKING = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 300}


@pytest.mark.parametrize("packing", [{}, PACKING])
def test_zeros_that_read_as_nan_get_a_warning_with_a_cure(tmp_path, packing):
    run = (np.round(X) + packing.get("add_offset", 0)).to_dataset()
    run.to_zarr(tmp_path, zarr_format=2, encoding={"x": {"_FillValue": 0, **packing}})
    with pytest.warns(AutocorrWarning, match="mask_and_scale=False.*decode_cf"):
        xr.open_zarr(tmp_path).x.autocorr.summary("step")
    raw = xr.open_zarr(tmp_path, mask_and_scale=False)
    del raw.x.attrs["_FillValue"]
    with warnings.catch_warnings(action="error", category=AutocorrWarning):
        cured = xr.decode_cf(raw).x.autocorr.summary("step")
    np.testing.assert_allclose(cured.average, run.x.mean("step"))


@pytest.mark.filterwarnings("error::xautocorr.AutocorrWarning")
@pytest.mark.parametrize("engine", ["zarr", "h5netcdf"])
def test_a_declared_fill_value_of_zero_gets_no_warning(tmp_path, engine):
    run = (np.round(X) + 400).where(X.step < 1900).to_dataset()
    encoding = {"x": {"_FillValue": 0, **PACKING}}
    if engine == "zarr":
        run.to_zarr(tmp_path / "a", zarr_format=3, encoding=encoding)
    else:
        run.to_netcdf(tmp_path / "a", engine=engine, encoding=encoding)
    with xr.open_dataset(tmp_path / "a", engine=engine) as opened:
        result = opened.x.autocorr.summary("step")
    np.testing.assert_allclose(result.average, run.x.mean("step"))
