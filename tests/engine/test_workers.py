import os
import threading

import dask
import pytest
from distributed import Client

from xautocorr.engine.workers import ordered_map, thread_count


@pytest.fixture(autouse=True)
def _eight_free_cores(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 8)
    for name in list(os.environ):
        if name.endswith("_NUM_THREADS") or name.startswith(("SLURM", "OMPI", "PMI")):
            monkeypatch.delenv(name)


def runs_on_the_calling_thread():
    used = set(ordered_map(lambda _: threading.get_ident(), range(20)))
    return used == {threading.get_ident()}


@pytest.mark.parametrize(
    ("environment", "config", "expected"),
    [
        ({}, {}, 8),
        ({"OMP_NUM_THREADS": "1"}, {}, 1),
        ({"OMP_NUM_THREADS": "4,2"}, {}, 4),
        ({"OMP_NUM_THREADS": "64"}, {}, 8),
        ({"OMP_NUM_THREADS": "", "MKL_NUM_THREADS": "0"}, {}, 8),
        ({"SLURM_CPUS_PER_TASK": "4", "OPENBLAS_NUM_THREADS": "2"}, {}, 2),
        ({"OMPI_COMM_WORLD_SIZE": "4"}, {}, 1),
        ({"PMI_SIZE": "1"}, {}, 8),
        ({"PMI_SIZE": "4", "OMP_NUM_THREADS": "2"}, {}, 2),
        ({"OMP_NUM_THREADS": "1"}, {"num_workers": 3}, 3),
        ({}, {"num_workers": 3, "scheduler": "sync"}, 1),
    ],
)
def test_threads_follow_the_settings(monkeypatch, environment, config, expected):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with dask.config.set(config):
        assert thread_count() == expected
        assert runs_on_the_calling_thread() == (expected == 1)


def test_threads_follow_the_worker():
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        set_as_default=False,
    ) as client:
        assert client.submit(thread_count).result() == 1
        assert thread_count() == 8
