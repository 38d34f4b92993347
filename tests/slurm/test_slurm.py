"""Workers on two Slurm nodes, and ranks under mpirun. `make test-cluster` runs this."""

import contextlib
import io
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask_jobqueue import SLURMCluster
from distributed import Client

import xautocorr
from tests.support import ar

EXAMPLES = Path(__file__).parents[2] / "examples"
POOLED = {"dim": "step", "replica_dim": "replica"}
# A silent node is given up after seconds rather than minutes.
IMPATIENT = {
    "distributed.scheduler.worker-ttl": "20s",
    "distributed.comm.timeouts.connect": "10s",
    "distributed.comm.timeouts.tcp": "12s",
}


@pytest.fixture(autouse=True)
def _inside_the_test_cluster(tmp_path, monkeypatch):
    if os.environ.get("SLURM_CONF") != "/run/cluster/slurm.conf":
        pytest.skip("needs the cluster that `make test-cluster` starts")
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    slow, fast = ar(0.99, 2**19, 2), ar(0.5, 2**19, 2, seed=1)
    whole = xr.Dataset({"x": fast + slow / 10, "y": slow, "w": np.exp(fast / 4)})
    path = tmp_path_factory.mktemp("archive") / "run.zarr"
    whole.chunk(replica=1, step=30_000).to_zarr(path, consolidated=False)
    lazy = xr.open_zarr(path, consolidated=False)
    return types.SimpleNamespace(whole=whole, path=path, lazy=lazy)


@contextlib.contextmanager
def two_nodes(config=None, **env):
    env["DASK_INTERNAL_INHERIT_CONFIG"] = dask.config.serialize(config or {})
    prologue = [f"export {name}={value}" for name, value in env.items()]
    with (
        dask.config.set(config or {}),
        SLURMCluster(
            n_workers=2,
            cores=4,
            processes=1,
            memory="4GB",
            interface="cluster",
            job_script_prologue=prologue,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        assert sorted(client.run(socket.gethostname).values()) == ["node1", "node2"]
        yield client


def assert_same_table(actual, expected):
    """To ten digits, in the columns that are expected."""
    if isinstance(actual, str):
        actual = pd.read_csv(io.StringIO(actual))
    actual, expected = (
        table.sort_values("variable", kind="stable", ignore_index=True)
        for table in (actual, expected)
    )
    pd.testing.assert_frame_equal(
        actual[expected.columns], expected, check_dtype=False, rtol=1e-10, atol=0
    )


def output(*command, **options):
    return subprocess.check_output(command, text=True, timeout=200, **options)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_example(run):
    options = ["--slurm=test", "--interface=cluster"]
    printed = output(sys.executable, EXAMPLES / "cluster.py", run.path, *options)
    assert_same_table(printed, xautocorr.to_table(run.whole.autocorr.summary("step")))


def test_the_command_line_on_workers_that_share_an_empty_cache(run, tmp_path):
    command = [sys.executable, "-m", "xautocorr", "summary", run.path, "--format=csv"]
    with two_nodes(NUMBA_CACHE_DIR=tmp_path / "cache") as client:
        for flags in ("", "--weights=w", "--joint", "--quantiles=0.05,0.5 --ranks"):
            flags = ["--replica-dim=replica", *flags.split()]
            started = time.time()
            client.get_task_stream()  # The first call starts the recording.
            printed = output(*command, *flags, "--scheduler", client.scheduler.address)
            tasks = client.get_task_stream(start=started)
            assert len({task["worker"] for task in tasks}) == 2
            alone = output(
                *command, *flags, env=os.environ | {"DASK_SCHEDULER": "sync"}
            )
            assert_same_table(printed, pd.read_csv(io.StringIO(alone)))
    assert list(tmp_path.rglob("*.nbc"))


def cancel_a_job():
    subprocess.run(["scancel", "--nodelist=node2"], check=True)


def cut_a_node_off():
    subprocess.run(["ip", "link", "set", "to-node2", "down"], check=True)


@pytest.mark.parametrize("fault", [cancel_a_job, cut_a_node_off])
def test_a_fault_in_mid_run_changes_nothing(run, tmp_path, fault):
    def hold_up_the_second_half(block, block_id):
        if block_id[-1] > 8:
            (tmp_path / socket.gethostname()).touch()
            deadline = time.monotonic() + 120
            while not (tmp_path / "go").exists() and time.monotonic() < deadline:
                time.sleep(0.05)
        return block

    x = run.lazy.x
    x = x.copy(data=x.data.map_blocks(hold_up_the_second_half, dtype=float))
    with two_nodes(IMPATIENT if fault is cut_a_node_off else None) as client:
        try:
            future = client.compute(x.autocorr.summary(**POOLED))
            wait_until((tmp_path / "node2").exists)
            fault()
            if fault is cancel_a_job:
                wait_until(lambda: len(client.nthreads()) == 1)
            (tmp_path / "go").touch()
            result = future.result(timeout=150)
            assert len(client.nthreads()) == 1
        finally:
            subprocess.run(["ip", "link", "set", "to-node2", "up"], check=True)
    expected = run.whole.x.autocorr.summary(**POOLED)
    assert_same_table(xautocorr.to_table(result), xautocorr.to_table(expected))


def test_a_worker_with_another_version_says_so(run, tmp_path):
    other = tmp_path / "other/xautocorr"
    shutil.copytree(Path(xautocorr.__file__).parent, other)
    text = (other / "__init__.py").read_text()
    (other / "__init__.py").write_text(text.replace(xautocorr.__version__, "9.9"))
    with (
        two_nodes(PYTHONPATH=other.parent) as client,
        pytest.raises(RuntimeError, match=r"node\d has xautocorr 9\.9, but"),
    ):
        run.lazy.autocorr.summary("step").compute(scheduler=client)


def test_ranks_that_are_killed_go_on_from_their_checkpoints(tmp_path):
    def command(folder):
        mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "2"]
        return [*mpirun, sys.executable, EXAMPLES / "mpi_ranks.py", tmp_path / folder]

    def table(printed):
        return printed[printed.index("variable,") :]

    with subprocess.Popen(command("killed"), stdout=subprocess.DEVNULL) as mpirun:
        wait_until(lambda: len(list(tmp_path.glob("killed/*.pickle"))) == 2)
        children = Path(f"/proc/{mpirun.pid}/task/{mpirun.pid}/children").read_text()
        for rank in children.split():
            os.kill(int(rank), 9)
    assert mpirun.returncode != 0
    restarted, unbroken = output(*command("killed")), output(*command("unbroken"))
    starts = [int(step) for step in re.findall(r"starts at step (\d+)", restarted)]
    assert len(starts) == 2
    assert all(0 < step < 10**6 for step in starts)
    expected = pd.read_csv(io.StringIO(table(unbroken)))
    assert_same_table(table(restarted), expected)
    assert expected.n_samples[0] == 2 * 10**6
    assert abs(expected.average[0] - 1) < 4 * expected.std_error[0]
