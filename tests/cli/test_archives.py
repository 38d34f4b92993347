"""What the command line makes of archives."""

import functools
import http.server
import json
import pickle
import shutil
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xautocorr
from tests.support import ar
from xautocorr.readers.runs import open_runs

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = ar(0.5, 3000)
WRITERS = {
    "netcdf3": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "netcdf4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "zarr3": lambda data, path: data.to_zarr(path, zarr_format=3),
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def summary(cli):
    """The rows, and what was said on stderr."""

    def run(line):
        out, err = cli(f"summary {line} --format json")
        return pd.DataFrame(json.loads(out)), err

    return run


def packed_temperature():
    kelvin = (300 + X).round(2).where(X.step < 2850)
    kelvin.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": 0}
    return kelvin.to_dataset(name="T")


@pytest.mark.parametrize("kind", ["netcdf3", "netcdf4", "zarr3"])
def test_a_declared_fill_value_of_zero_marks_missing_samples(summary, kind):
    WRITERS[kind](run := packed_temperature(), "run")
    rows, err = summary("run")
    assert (rows.n_samples.item(), err) == (2850, "")
    assert rows.average.item() == pytest.approx(run["T"].mean().item())


def test_a_packed_zero_in_zarr_2_is_questioned_and_the_cure_works(summary):
    WRITERS["zarr2"](run := packed_temperature(), "run")
    with pytest.raises(ValueError, match="packed with a fill value of 0"):
        xautocorr.open_run("run")
    assert xautocorr.open_run("run", unwritten="missing")["T"].count() == 2850
    zarr.open_array("run/T").attrs["missing_value"] = 0
    rows, err = summary("run")
    assert (rows.n_samples.item(), err) == (2850, "")
    assert rows.average.item() == pytest.approx(run["T"].mean().item())


def test_zeros_in_zarr_2_stay_in_samples_and_labels(summary):
    run = (ar(0.5, 3000, 2) > 0).astype(int).assign_coords(replica=[0, 1])
    encoding = {name: {"_FillValue": 0} for name in ("x", "replica")}
    run.to_zarr("run", zarr_format=2, encoding=encoding)
    rows, err = summary("run")
    assert (list(rows.replica), list(rows.n_samples), err) == ([0, 1], [3000] * 2, "")


@pytest.mark.parametrize("kind", ["zarr2", "zarr3"])
@pytest.mark.parametrize("group", ["", "a"])
def test_samples_that_zarr_appended_are_seen(summary, kind, group):
    WRITERS[kind](xr.DataTree.from_dict({f"/{group}": X[:100].to_dataset()}), "run")
    zarr.open_array(Path("run", group, "x")).append(X.values[100:])
    rows, _ = summary("run")
    assert rows.n_samples.item() == 3000
    assert rows.average.item() == pytest.approx(X.values.mean())


def test_a_server_that_lists_nothing_is_read_unless_it_is_stale(
    cli, summary, monkeypatch
):
    class Unlisted(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *args):
            pass

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    WRITERS["zarr2"](X[:1000], "run")
    handler = functools.partial(Unlisted, directory=Path.cwd())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/run"
            assert summary(url)[0].n_samples.item() == 1000
            zarr.open_array("run/x").append(X.values[1000:])
            assert "zarr.consolidate_metadata" in cli(f"summary {url}", 1).err
        finally:
            server.shutdown()


@pytest.mark.parametrize("kind", ["netcdf4", "zarr2", "zarr3"])
@pytest.mark.parametrize("options", ["", "--group a/b"])
def test_coordinates_are_inherited(summary, kind, options):
    parent = xr.Dataset(coords={"L": [8, 16, 32], "step": np.arange(3000) % 2000})
    child = ar(0.5, 3000, 3).rename(replica="L").to_dataset()
    WRITERS[kind](xr.DataTree.from_dict({"/": parent, "/a/b": child}), "run")
    rows, err = summary(f"run {options}")
    assert list(rows.L) == [8, 16, 32]
    assert "at position 2000" in err


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("labels", "attrs", "encoding"),
    [
        ([2.25, 2.5], {}, {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1}),
        ([3, 4], {"units": "sweeps since quench"}, {}),
        ([3, 4], {"units": "seconds"}, {}),
        (["up", "down"], {}, {}),
        (pd.date_range("2020-01-01", periods=2), {}, {}),
        (pd.to_timedelta([1, 2], "D"), {}, {}),
    ],
    ids=["packed", "no date", "no duration", "text", "dates", "durations"],
)
def test_labels_are_decoded(kind, labels, attrs, encoding):
    coord = xr.Variable("replica", labels, attrs, encoding)
    WRITERS[kind](ar(0.5, 10, 2).assign_coords(replica=coord), "run")
    found = open_runs(["run"], None, [], [], None).nodes["/"].indexes["replica"]
    assert list(found) == list(labels)


def test_dates_are_printed_and_stored(cli, summary):
    days = pd.date_range("2020-01-01", periods=2)
    WRITERS["netcdf4"](ar(0.5, 3000, 2).assign_coords(replica=days), "run")
    assert list(summary("run")[0].replica) == [str(day) for day in days]
    cli("spectrum run -o out")
    assert list(xr.open_zarr("out", group="x").indexes["replica"]) == list(days)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, group: x.to_zarr("run", group=group, mode="a"),
        lambda x, group: x.to_netcdf("run", group=group, mode="a", engine="h5netcdf"),
    ],
)
def test_a_group_may_differ_in_length_from_its_parent(cli, summary, write):
    write(X.assign_coords(step=np.arange(3000)), None)
    short = ar(0.5, 1000, 2)
    write(short, "short")
    rows, _ = summary("run --replica-dim replica")
    assert dict(zip(rows.variable, rows.n_samples, strict=True)) == {
        "x": 3000,
        "short/x": 2000,
    }
    np.testing.assert_allclose(rows.average, [X.mean(), short.mean()])
    cli("spectrum run -o out")
    assert xr.open_datatree("out", engine="zarr")["short/x"].n_samples.sum() == 2000


def test_memory_follows_the_chunk_and_not_the_shard(monkeypatch):
    monkeypatch.setattr("xautocorr.readers.binary.stored_groups._CHUNK_BYTES", 2**18)
    chain = ar(0.5, 2**21)
    encoding = {"x": {"chunks": (2**15,), "shards": (2**21,), "compressors": None}}
    chain.to_zarr("run", encoding=encoding)
    lazy = open_runs(["run"], None, [], [], None).nodes["/"].x.mean()
    tracemalloc.start()
    try:
        mean = lazy.compute(scheduler="sync").item()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert mean == pytest.approx(chain.values.mean())
    assert peak < chain.nbytes / 4


@pytest.mark.parametrize("kind", ["zarr2", "zarr3"])
@pytest.mark.parametrize("folders", [("run",), (".", "run")], ids=["bare", "folder"])
def test_a_zipped_store(summary, kind, folders):
    tree = xr.DataTree.from_dict({"/": X.to_dataset(), "/a": (X + 1).to_dataset()})
    WRITERS[kind](tree, "run")
    shutil.make_archive("packed", "zip", *folders)
    pd.testing.assert_frame_equal(summary("packed.zip")[0], summary("run")[0])
    lazy = open_runs(["packed.zip"], None, [], [], "a").nodes["/"].x
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)), X + 1)
    with pytest.raises(ValueError, match="zipped zarr store"):
        xautocorr.open_table("packed.zip")


def test_a_zip_file_of_several_stores_is_refused(cli):
    for name in "ab":
        X.to_zarr(f"runs/{name}")
    shutil.make_archive("runs", "zip", "runs")
    assert "several zarr stores" in cli("summary runs.zip", 1).err


def sites(n, **coords):
    return X.expand_dims(site=n).assign_coords(coords)


def timed(spacing, units):
    return X.assign_coords(step=("step", spacing * np.arange(3000), {"units": units}))


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([X, sites(3)], "'x' has the shapes"),
        ([sites(3), X], "'x' has the shapes"),
        ([sites(1), sites(3)], "'x' has the shapes"),
        ([sites(2), sites(2).rename(site="spin")], "'x' has the shapes"),
        ([X, X.rename(step="draw")], "1 has no dimension 'step'"),
        ([sites(2, site=[1, 2]), sites(2, site=[1, 3])], "labels along 'site' differ"),
        (
            [X, X.assign_attrs(units="nm"), X.assign_attrs(units="Å")],
            "1 and 2 cannot be replicas: 'x' has the units 'nm' and 'Å'",
        ),
        ([timed(1, "ps"), timed(1, "ns")], "'step' has the units 'ps' and 'ns'"),
    ],
)
def test_unlike_files_are_no_replicas(cli, runs, message):
    for i, run in enumerate(runs):
        run.to_netcdf(str(i), engine="h5netcdf")
    paths = " ".join(map(str, range(len(runs))))
    assert message in cli(f"summary {paths} --replica-dim replica", 1).err


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([X, X.assign_attrs(units="nm")], "'x' has no units in 0"),
        ([timed(1, "ps"), timed(10, "ps")], "1 apart in 0 and 10 in 1"),
    ],
)
def test_doubtful_replicas_get_a_warning(summary, runs, message):
    for i, run in enumerate(runs):
        run.to_netcdf(str(i), engine="h5netcdf")
    assert message in summary("0 1")[1]


def test_replicas_may_store_their_axes_in_any_order(summary):
    run = ar(0.5, 3000, 2).rename(replica="site")
    run.to_netcdf("0", engine="h5netcdf")
    run.T.to_netcdf("1", engine="h5netcdf")
    rows, _ = summary("0 1 --replica-dim replica")
    np.testing.assert_allclose(rows.average, run.mean("step"))
