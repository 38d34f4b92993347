"""Archives of awkward shapes, and in other places."""

import json
import subprocess
import sys

import dask
import dask.array as da
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof

from tests.support import ar, assert_same
from xautocorr.log_binning.layout import width


@pytest.mark.parametrize(
    ("n_steps", "n_series", "options", "encoding"),
    [
        (40, 3000, {}, {"chunks": (1, 3000)}),
        (6000, 2, {}, {"chunks": (5, 2)}),
        (10_000, 4, {}, {"chunks": (100, 2), "shards": (3000, 4)}),
        (10_000, 4, {"zarr_format": 2}, {"chunks": (777, 3)}),
        (10**6, 2, {}, {"chunks": (10**6, 2)}),
    ],
    ids=["snapshots", "tiny chunks", "sharded", "zarr 2", "one chunk"],
)
def test_any_layout_gives_the_same(tmp_path, n_steps, n_series, options, encoding):
    chains = ar(0.8, n_steps, n_series).T
    chains.to_zarr(tmp_path, consolidated=False, encoding={"x": encoding}, **options)
    stored = xr.open_zarr(tmp_path, consolidated=False).x
    assert_same(stored.autocorr.summary("step"), chains.autocorr.summary("step"))


@pytest.mark.parametrize("weighted", [False, True])
def test_snapshots_stand_in_for_their_larger_states(weighted):
    x = ar(0.5, 64, 1000).chunk(step=1)
    sizes = []
    with Callback(posttask=lambda _, result, *rest: sizes.append(sizeof(result))):
        x.autocorr.tau_int("step", weights=weighted and x**2).compute()
    # Each of the 64 chunks would give a state of at least this size.
    assert sum(size > 1000 * 8 * width(1) for size in sizes) < 20


def test_the_graph_has_little_more_than_a_task_for_each_chunk():
    chain = xr.DataArray(da.ones(10**10, chunks=10**6), dims="step")
    (result,) = dask.optimize(chain.autocorr.tau_int().data)
    assert 10**4 < len(result.dask) < 1.1 * 10**4


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        for name, value in {
            "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
            "ACCESS_KEY_ID": "test",
            "SECRET_ACCESS_KEY": "test",
            "DEFAULT_REGION": "us-east-1",
            "EC2_METADATA_DISABLED": "true",
        }.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        s3fs.S3FileSystem(skip_instance_cache=True).mkdir("runs")
        yield "s3://runs"
    finally:
        server.stop()


def test_an_archive_in_s3(bucket):
    chains, url = ar(0.9, 50_000, 2), f"{bucket}/run.zarr"
    chains.chunk(step=9000).to_zarr(url, consolidated=False)
    expected = chains.autocorr.spectrum("step")
    stored = xr.open_zarr(url, consolidated=False).x
    assert_same(stored.autocorr.spectrum("step"), expected)
    command = [sys.executable, "-m", "xautocorr", "summary", url, "--format=json"]
    rows = json.loads(subprocess.check_output(command, timeout=200))
    assert [row["tau_int"] for row in rows] == pytest.approx(expected.tau_int.values)
