"""The cost of campaigns of archives, of updating them, and of many variables.

Run as `python -m benchmarks.campaigns [section ...]`.
"""

import contextlib
import io
import itertools
import re
import runpy
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import xautocorr
from benchmarks.timing import at_most, ratio, row, run_sections, seconds, within
from xautocorr.cli.main import main

EXAMPLE = Path(__file__).parents[1] / "examples/growing_campaign.py"
PATTERN = "{}/L{{L}}/T{{T}}/seed{{seed}}.zarr"


def magnetization(size, temperature, n_steps, random):
    """Noise around two peaks, whose Binder ratios cross at T = 2.25."""
    noise = xautocorr.models.ar1(0.5, n_steps, seed=random).values
    peak = 1 + (2.25 - temperature) * size / 8
    samples = noise + peak * random.choice([-1, 1], n_steps)
    return xr.Dataset({"magnetization": ("step", samples)})


def write_campaign(folder, n_runs, shortest, chunk=None):
    """Runs of one to ten times the shortest length. zarr may choose their chunks."""
    random, paths = np.random.default_rng(0), {}
    encoding = {"magnetization": {"chunks": chunk}} if chunk else {}
    points = itertools.product((4, 8, 12, 16), np.linspace(2.2, 2.3, 5).round(3))
    for point, seed in itertools.product(points, range(n_runs // 20)):
        path = PATTERN.format(folder).format(L=point[0], T=point[1], seed=seed)
        n_steps = random.integers(shortest, 10 * shortest)
        run = magnetization(*point, n_steps, random)
        run.to_zarr(path, consolidated=False, encoding=encoding)
        paths[path] = point
    return paths


def summary_of(folder):
    run = xautocorr.open_run(PATTERN.format(folder), by=["L", "T"], quiet=True)
    return run.magnetization.autocorr.summary("step", replica_dim="replica")


def sums_of(paths):
    runs = (xr.open_zarr(path, consolidated=False) for path in paths)
    return dask.compute(*(run.magnetization.sum(skipna=False).data for run in runs))


def unequal():
    with tempfile.TemporaryDirectory() as folder:
        paths = write_campaign(folder, 200, 50_000)

        def cost():
            return ratio(
                lambda: summary_of(folder).compute(), lambda: sums_of(paths), 3
            )

        work = "200 unequal archives, over opening and summing each"
        at_most(f"{work}: two threads", cost(), 1.5)
        options = {"host": "127.0.0.1", "dashboard_address": None}
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
        with cluster, Client(cluster):
            at_most(f"{work}: two worker processes", cost(), 1.5)
        n_chunks = sum(len([*Path(path).glob("magnetization/c/*")]) for path in paths)
        n_tasks = len(summary_of(folder).average.data.dask)
        row("Their tasks for each stored chunk", f"{n_tasks / n_chunks:.2f}")


def many():
    with tempfile.TemporaryDirectory() as few, tempfile.TemporaryDirectory() as more:
        write_campaign(few, 200, 5000)
        write_campaign(more, 2000, 5000)
        cost = ratio(
            lambda: summary_of(more).compute(), lambda: summary_of(few).compute(), 2
        )
        at_most("2000 archives over 200", cost, 12)


@contextlib.contextmanager
def counting_chunks():
    """A list that gets the key of each chunk of samples that is read."""
    keys, get = [], zarr.storage.LocalStore.get

    async def counted(store, key, *arguments, **keywords):
        keys.extend(re.findall(r"magnetization/c/\d+", key))
        return await get(store, key, *arguments, **keywords)

    with mock.patch.object(zarr.storage.LocalStore, "get", counted):
        yield keys


def growth():
    """The job of the example. Whole chunks count as read, as zarr unpacks them."""
    update, chunk = runpy.run_path(str(EXAMPLE))["update"], 4096
    with tempfile.TemporaryDirectory() as folder:
        paths, random = (
            write_campaign(folder, 200, 100_000, chunk),
            np.random.default_rng(1),
        )
        update(folder)
        for path, point in paths.items():
            n_steps = zarr.open_array(f"{path}/magnetization").size // 100
            more = magnetization(*point, n_steps, random)
            more.to_zarr(path, append_dim="step", consolidated=False)
        magnetization(4, 2.2, 500_000, random).to_zarr(
            f"{folder}/L4/T2.2/seed99.zarr",
            consolidated=False,
            encoding={"magnetization": {"chunks": chunk}},
        )
        results = []
        with counting_chunks() as keys:
            resuming = seconds(lambda: results.append(update(folder)))
        shutil.rmtree(f"{folder}/state.zarr")
        anew = seconds(lambda: results.append(update(folder)))

    (summary, verdict, crossing), fresh = results
    share = len(keys) * chunk / summary["m2"].n_samples.sum().item()
    within("Samples read after 1% of growth and one new run", share, high=0.05)
    row("The time of that update over a fresh pass", f"{resuming / anew:.2f}×")
    pairs = [(summary[name], fresh[0][name]) for name in summary]
    pairs += [(crossing.autocorr.summary(), fresh[2].autocorr.summary())]
    worst = max(
        abs(ours.std_error / its.std_error - 1).max().item() for ours, its in pairs
    )
    within("Their error bars differ by at most", worst, high=1e-6, form=".0e")
    row("Their verdicts are the same", verdict.to_dict() == fresh[1].to_dict())


def noise(n_variables, n_steps):
    samples = np.random.default_rng(0).normal(size=(n_variables, n_steps))
    return xr.Dataset({f"x{k}": ("step", x) for k, x in enumerate(samples)})


def variables():
    for n_steps in (1000, 100_000):
        run = noise(1000, n_steps)
        for kind, data in {"in memory": run, "lazy": run.chunk()}.items():
            cost = ratio(
                lambda data=data: data.autocorr.summary("step").compute(),
                lambda data=data: data.mean("step").compute(),
                3,
            )
            work = f"1000 variables of {n_steps:,} steps, {kind}, over their `mean`"
            at_most(work, cost, 2)


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        main([str(argument) for argument in arguments])


def wide_table():
    run = noise(500, 500)
    array = run.to_dataarray("column").rename("x")
    with tempfile.TemporaryDirectory() as folder:
        csv, converted = Path(folder, "wide.csv"), Path(folder, "wide.zarr")
        pd.DataFrame({name: x.values for name, x in run.items()}).to_csv(
            csv, index=False
        )
        command("convert", csv, "-o", converted)
        for kind, path in {"csv": csv, "converted zarr": converted}.items():
            cost = ratio(
                lambda path=path: command("summary", path),
                lambda: array.autocorr.summary("step"),
                3,
            )
            at_most(f"The command on a {kind} of 500 × 500, over one array", cost, 2)


if __name__ == "__main__":
    run_sections([unequal, many, growth, variables, wide_table])
