"""Archives whose jobs died: chunks that were never written, or only in part."""

import contextlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from tests.support import ar
from xautocorr import AutocorrWarning, Status, open_run
from xautocorr.cli.main import main

N, CHUNK = 20_000, 500
X = ar(0.5, N).values + 0.2
KEPT = np.repeat(np.arange(N // CHUNK) % 4 != 1, CHUNK)
FORMATS = {
    "zarr 2": {"zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": ["step"]}},
    "zarr 3": {"dimension_names": ["step"]},
    "shards": {"dimension_names": ["step"], "shards": (8 * CHUNK,)},
    "unnamed": {},
    "HDF5": None,
}


def write(kind, values, kept=slice(None), **more):
    """Only the `kept` samples are written."""
    options = {"shape": (N,), "chunks": (CHUNK,), "dtype": values.dtype} | more
    if kind == "HDF5":
        with h5py.File("run", "w") as file:
            file.create_dataset("x", **options)[kept] = values[kept]
        return
    options |= FORMATS[kind]
    group = zarr.create_group("run", zarr_format=options.pop("zarr_format", 3))
    array, is_kept = group.create_array("x", **options), np.zeros(N, bool)
    is_kept[kept] = True
    for start, stop in np.flatnonzero(np.diff(is_kept, prepend=0, append=0)).reshape(
        -1, 2
    ):
        array[start:stop] = values[start:stop]


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("values", [X, np.sign(X).astype(np.int8), 1 * (X > 0), X > 0])
def test_holes_are_missing_samples(kind, values):
    write(kind, values, KEPT)
    x = open_run("run").x
    np.testing.assert_array_equal(x, np.where(KEPT, values, np.nan))
    np.testing.assert_array_equal(x[777::3], np.where(KEPT, values, np.nan)[777::3])
    assert np.isnan(x[CHUNK])
    assert x.autocorr.summary().status == Status.GAPS


@pytest.mark.parametrize("kind", FORMATS)
def test_an_unwritten_tail_is_padding(kind):
    write(kind, X, slice(12_345))
    found = open_run("run").x.autocorr.summary()
    assert (found.n_samples, found.status) == (12_345, 0)
    assert found.average == pytest.approx(X[:12_345].mean())


@pytest.mark.parametrize("kind", FORMATS)
def test_the_command_does_not_pass_a_run_with_holes(kind, capsys):
    write(kind, X, KEPT)
    with pytest.raises(SystemExit) as ended:
        main(["check", "run"])
    assert ended.value.code == 3
    assert (
        "took the chunks that the file lacks for unwritten" in capsys.readouterr().err
    )


def through_xarray(kind, **options):
    if kind == "HDF5":
        return xr.open_dataset("run", engine="h5netcdf", phony_dims="sort", **options).x
    return xr.open_zarr("run", consolidated=False, **options).x


@pytest.mark.parametrize("chunks", [None, {}, 7 * CHUNK])
@pytest.mark.parametrize("kind", ["zarr 2", "zarr 3", "shards", "HDF5"])
@pytest.mark.parametrize(
    "kept", [KEPT, slice(CHUNK, None), slice(12_345)], ids=["holes", "start", "tail"]
)
def test_xarray_reads_holes_as_zeros_which_are_flagged(kind, kept, chunks):
    write(kind, X + 1, kept, **{"fill_value": None} if kind == "zarr 2" else {})
    x = through_xarray(kind, chunks=chunks)
    assert Status.UNWRITTEN in Status(int(x.autocorr.summary().status))
    assert x.autocorr.check().status == Status.UNWRITTEN


def test_xarray_reads_the_holes_of_zarr_2_as_gaps_if_they_fill_with_zero():
    write("zarr 2", X, KEPT)
    with pytest.warns(AutocorrWarning, match="stored zeros read as NaN"):
        result = through_xarray("zarr 2").autocorr.summary().compute()
    assert result.status == Status.GAPS
    assert result.average == pytest.approx(X[KEPT].mean())


@pytest.mark.parametrize("kind", ["zarr 3", "HDF5"])
def test_holes_inside_chunks_are_flagged_and_the_option_cures_them(kind):
    kept = np.arange(N) % CHUNK < 350
    write(kind, X, kept)
    assert open_run("run").x.autocorr.check().status == Status.UNWRITTEN
    cured = open_run("run", unwritten="missing").x
    np.testing.assert_array_equal(cured, np.where(kept, X, np.nan))


def test_the_option_keeps_the_zeros_of_a_clipped_series():
    write("zarr 3", X.clip(0))
    assert open_run("run", unwritten="missing").x.count() == N


def test_a_replica_that_never_started_is_flagged_and_the_option_cures_it():
    dims = ["replica", "step"]
    array = zarr.create_group("run").create_array(
        "x", shape=(3, N), chunks=(1, CHUNK), dtype=float, dimension_names=dims
    )
    array[:2] = ar(0.5, N, 2).transpose(*dims).values
    assert open_run("run").x.autocorr.check("step").status == Status.UNWRITTEN
    assert open_run("run", unwritten="missing").x.autocorr.check("step")


def test_replicas_may_all_start_from_the_fill_value():
    x = (26 + ar(0.5, 1000, 4)).where(xr.DataArray(range(1000), dims="step") > 0, 0)
    with h5py.File("run", "w") as file:
        file["x"] = x.values
    assert open_run("run").x.count() == x.size


def test_unwritten_labels_are_not_blamed_on_a_restart():
    x, step = (np.where(np.arange(N) < 12_345, a, 0) for a in (X, np.arange(N)))
    xr.Dataset({"x": ("step", x)}, {"step": step}).to_zarr("run", consolidated=False)
    with pytest.warns(AutocorrWarning, match="labels that stay at 0 were never"):
        open_run("run").x.autocorr.summary()


def test_a_replica_that_ended_early_and_a_component_that_vanishes():
    array = zarr.create_group("run").create_array(
        "x", shape=(3, N), chunks=(1, CHUNK), dtype=int, dimension_names=["k", "step"]
    )
    array[0], array[1, :5000] = 1 * (X > 0), 1 * (X[:5000] > 0)
    np.testing.assert_array_equal(
        open_run("run", dim="step").x.count("step"), [N, 5000, N]
    )


@pytest.mark.parametrize("kind", ["zarr 2", "zarr 3", "shards"])
@pytest.mark.parametrize("rate", [0.3, 1, 2.5])
def test_rare_events_leave_chunks_out_by_right(kind, rate):
    events = 1 * (np.random.default_rng(1).random(N) < rate / CHUNK)
    assert not events.reshape(-1, CHUNK).any(1).all()
    write(kind, events)
    np.testing.assert_array_equal(open_run("run").x, events)


def test_a_hole_need_not_begin_or_end_with_a_chunk():
    kept = abs(np.arange(N) - 7100) > 2222
    write("zarr 3", X, kept)
    np.testing.assert_array_equal(open_run("run").x, np.where(kept, X, np.nan))


def test_a_series_that_rests_at_zero_for_whole_chunks_is_ambiguous():
    write("zarr 3", 1 * (np.sin(np.arange(N) / 700) > 0))
    with pytest.raises(ValueError, match="Say which"):
        open_run("run")


DISCRETE = {
    "rare": 1 * (np.random.default_rng(0).random(N) < 1 / CHUNK),
    "extinct": np.random.default_rng(0).poisson(3, N) * (np.arange(N) < 11_111),
    "switch": np.arange(N) > 3500,
}


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("written", [N, 13_333])
def test_counts_follow_the_real_numbers_beside_them(fill, written):
    group = zarr.create_group("run")
    for name, values in {**DISCRETE, "x": X}.items():
        options = {
            "dimension_names": ["step"],
            "fill_value": fill if name == "x" else 0,
        }
        array = group.create_array(
            name, shape=N, chunks=CHUNK, dtype=values.dtype, **options
        )
        array[:written] = values[:written]
    run = open_run("run")
    for name, values in DISCRETE.items():
        np.testing.assert_array_equal(run[name][:written], values[:written])
        assert run[name].count() == written


def test_a_lost_chunk_of_spins_is_missing_beside_whole_real_numbers():
    spins = np.sign(X).astype(np.int8)
    run = xr.Dataset({"x": ("step", X), "spin": ("step", spins)})
    run.chunk(CHUNK).to_zarr("run", consolidated=False)
    Path("run/spin/c/7").unlink()
    expected = np.where(np.arange(N) // CHUNK == 7, np.nan, spins)
    np.testing.assert_array_equal(open_run("run").spin, expected)


@pytest.mark.parametrize("chunk", [1, 100])
def test_zeros_in_short_chunks_are_samples(chunk):
    counts = np.append(np.random.default_rng(0).poisson(1.5, 300), 0)
    zarr.create_array("run", data=counts, chunks=(chunk,))
    np.testing.assert_array_equal(open_run("run").run, counts)


def test_a_truncated_chunk_of_the_steps_is_named():
    xr.Dataset({"x": ("step", X)}, {"step": range(N)}).to_zarr(
        "run", consolidated=False
    )
    Path("run/step/c/0").write_bytes(Path("run/step/c/0").read_bytes()[:100])
    with pytest.raises(ValueError, match="run/step/c/0 is damaged"):
        open_run("run")


def test_an_ambiguous_archive_is_refused_with_the_option(capsys):
    events = 1 * (np.random.default_rng(0).random(N) < 3 / CHUNK)
    write("zarr 3", events, slice(N // 2))
    with pytest.raises(ValueError, match=r"never written.*unwritten=.missing."):
        open_run("run")
    assert open_run("run", unwritten="samples").x.count() == N
    assert 0.4 * N < open_run("run", unwritten="missing").x.count() <= N // 2
    with pytest.raises(SystemExit):
        main(["summary", "run"])
    assert "--unwritten missing" in capsys.readouterr().err
    main(["summary", "run", "--unwritten", "samples", "--format", "csv"])
    assert f",{N}," in capsys.readouterr().out


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
@pytest.mark.parametrize(
    ("kind", "options", "file"),
    [
        ("zarr 2", {"compressors": {"id": "blosc"}}, "x/17"),
        ("zarr 2", {"compressors": None, "fill_value": np.nan}, "x/0"),
        ("zarr 3", {"compressors": zarr.codecs.BloscCodec()}, "x/c/0"),
        ("zarr 3", {}, "x/c/17"),
        ("unnamed", {"compressors": zarr.codecs.BloscCodec()}, "x/c/17"),
        ("shards", {"fill_value": np.nan}, "x/c/2"),
        ("shards", {"compressors": zarr.codecs.BloscCodec()}, "x/c/2"),
    ],
)
def test_a_truncated_chunk_is_named(kind, options, file, share, capsys):
    write(kind, X, **options)
    content = (path := Path("run", file)).read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=f"run/{file} is damaged"):
        open_run("run").x.autocorr.summary().compute()
    with pytest.raises(SystemExit):
        main(["summary", "run"])
    assert f"run/{file} is damaged" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("share", [0.002, 0.5])
@pytest.mark.parametrize(
    "save",
    [
        lambda: write("HDF5", X, compression="gzip"),
        lambda: xr.Dataset({"x": ("step", X)}).to_netcdf("run", engine="scipy"),
        lambda: (np.save("run.npy", X), Path("run.npy").rename("run")),
    ],
)
def test_a_truncated_file_is_named(save, share):
    save()
    content = Path("run").read_bytes()
    Path("run").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cannot open run as"):
        open_run("run")


# Blosc is left out: it reads beyond a truncated chunk, which may crash the process.
@pytest.mark.parametrize("share", [0.001, 0.5, 0.99])
@pytest.mark.parametrize(
    ("kind", "options", "file"),
    [
        ("zarr 2", {"compressors": None, "fill_value": None}, "run/x/17"),
        ("zarr 2", {"compressors": {"id": "zstd"}, "fill_value": None}, "run/x/17"),
        ("zarr 3", {}, "run/x/c/17"),
        ("shards", {}, "run/x/c/2"),
        ("HDF5", {"compression": "gzip"}, "run"),
    ],
)
def test_a_truncated_file_gives_no_result_through_xarray(kind, options, file, share):
    write(kind, X, **options)
    content = Path(file).read_bytes()
    Path(file).write_bytes(content[: int(share * len(content))])
    with pytest.raises((OSError, RuntimeError, ValueError)):
        through_xarray(kind).autocorr.summary().compute()


def test_an_empty_shard_is_flagged_or_refused_through_xarray():
    write("shards", X + 1)
    Path("run/x/c/2").write_bytes(b"")
    with contextlib.suppress(ValueError):  # That depends on how zarr reads the shard.
        assert through_xarray("shards").autocorr.check().status == Status.UNWRITTEN


def test_a_spoilt_chunk_of_hdf5_is_named():
    write("HDF5", X, compression="gzip")
    with h5py.File("run") as file:
        offset = file["x"].id.get_chunk_info(20).byte_offset
    with open("run", "r+b") as file:
        file.seek(offset)
        file.write(bytes(100))
    with pytest.raises(ValueError, match="cannot read run: variable 'x'"):
        open_run("run").x.compute()
