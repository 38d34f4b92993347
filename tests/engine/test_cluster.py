"""Worker processes on loopback."""

import contextlib
import json
import os
import subprocess
import sys
import time
import types
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream

import xautocorr
from tests.support import approx, ar, assert_same

pytestmark = pytest.mark.xdist_group("cluster")


def start(n_workers=2, **options):
    return Client(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        set_as_default=False,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with start() as client:
        yield client


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Chains in memory, the path of their archive, and that archive opened."""
    chains, path = ar(0.9, 2**21, 4), tmp_path_factory.mktemp("cluster") / "run.zarr"
    chains.chunk(replica=2, step=100_000).to_zarr(path, consolidated=False)
    lazy = xr.open_zarr(path, consolidated=False).x
    return types.SimpleNamespace(chains=chains, path=path, lazy=lazy)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda x: x.autocorr.spectrum("step"),
        lambda x: x.autocorr.summary("step", replica_dim="replica", discard="auto"),
        lambda x: x[1:, 9:].autocorr.summary("step", discard="auto"),
        lambda x: x.autocorr.reweight(x**2, "step"),
        lambda x: x.to_dataset().autocorr.propagate(lambda a: np.exp(a.x), "step"),
        lambda x: x.autocorr.covariance("step", between="replica"),
    ],
)
def test_a_cluster_gives_the_result_in_memory(client, run, analyse):
    assert_same(analyse(run.lazy).compute(scheduler=client), analyse(run.chains))


def test_estimates_and_verdicts_come_from_a_cluster(client, run):
    with dask.config.set(scheduler=client):
        found, verdict = (
            run.lazy.autocorr.estimate("step"),
            run.lazy.autocorr.check("step"),
        )
    expected = run.chains.autocorr.estimate("step")
    assert_same(*(np.exp(x).sum().autocorr.summary() for x in (found, expected)))
    assert verdict.to_dict() == run.chains.autocorr.check("step").to_dict()


def test_samples_that_live_on_the_workers_can_be_read_twice(client, run):
    held = run.lazy.copy(data=client.persist(run.lazy.data))[:, 9:]
    result = held.autocorr.summary("step", discard="auto").compute(scheduler=client)
    assert_same(result, run.chains[:, 9:].autocorr.summary("step", discard="auto"))


def _received(dask_worker):
    return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)


def test_only_states_travel(client, run):
    before = sum(client.run(_received).values())
    with get_task_stream(client) as stream:
        run.lazy.autocorr.spectrum("step", discard=7).compute(scheduler=client)
    travelled = sum(client.run(_received).values()) - before
    assert len({task["worker"] for task in stream.data}) == 2
    assert 0 < travelled < run.lazy.data.blocks[0, 0].nbytes / 4


def test_the_fit_is_spread_though_the_series_share_a_chunk(client):
    rng = da.random.default_rng(0)
    chains = xr.DataArray(rng.random((16_000, 512), chunks=-1), dims=("site", "step"))
    with get_task_stream(client) as stream:
        result = chains.autocorr.summary("step").compute(scheduler=client)
    fits = [task for task in stream.data if "series" in str(task["key"])]
    assert len({task["worker"] for task in fits}) == 2
    assert result.tau_int.median() == approx(1, abs=0.1)


def test_a_worker_that_dies_in_mid_run_changes_nothing(client, run, tmp_path):
    def die_once(block, block_id):
        if block_id == (1, 10):
            with contextlib.suppress(FileExistsError):
                (tmp_path / "died").touch(exist_ok=False)
                os._exit(1)
        return block

    doomed = run.lazy.copy(data=run.lazy.data.map_blocks(die_once, dtype=float))
    result = doomed.autocorr.spectrum("step").compute(scheduler=client)
    assert (tmp_path / "died").exists()
    assert_same(result, run.chains.autocorr.spectrum("step"))
    client.wait_for_workers(2, timeout=60)


def test_the_command_line_uses_a_running_cluster(client, run):
    command = [sys.executable, "-m", "xautocorr", "summary", run.path]
    started = time.time()
    client.get_task_stream()  # The first call starts the recording.
    done = subprocess.run(
        [*command, "--format=json", "--scheduler", client.scheduler.address],
        capture_output=True,
        check=True,
        timeout=200,
    )
    assert client.get_task_stream(start=started)
    np.testing.assert_allclose(
        [row["tau_int"] for row in json.loads(done.stdout)],
        run.chains.autocorr.tau_int("step"),
    )


def test_workers_have_no_folder_for_a_cache(run, tmp_path):
    # Permissions do not stop root, but a file in the place of each folder does.
    package = tmp_path / "xautocorr"
    source = Path(xautocorr.__file__).parent
    for file in [*source.rglob("*.py"), *source.rglob("*.pyi")]:
        copy = package / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(file.read_bytes())
        (copy.parent / "__pycache__").touch()
    (blocked := tmp_path / "file").touch()
    names = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME")
    with start(1, env=dict.fromkeys(names, str(blocked))) as client:
        client.run(lambda: sys.path.insert(0, str(tmp_path)))
        result = run.lazy.autocorr.binning("step").compute(scheduler=client)
        used = client.run(lambda: sys.modules["xautocorr"].__file__)
    assert set(used.values()) == {str(package / "__init__.py")}
    assert_same(result, run.chains.autocorr.binning("step"))
