"""Peak memory of two worker processes of 800 MB each, at two sizes ten times apart."""

import contextlib
import tempfile

import dask.array as da
import numpy as np
import xarray as xr

from benchmarks.timing import peak_of_process, ratio, row

CHUNK = 2**21


def cluster(n_workers):
    from distributed import Client

    return Client(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit="800MB",
        host="127.0.0.1",
        dashboard_address=None,
    )


def _usage(dask_worker):
    """The worker's peak in MB, and a number that is zero unless it has spilled."""
    spilled = sum(v for k, v in dask_worker.digests_total.items() if "disk-write" in k)
    return peak_of_process(), spilled


def _generated(length):
    return xr.DataArray(
        da.random.default_rng(0).random(length, chunks=CHUNK), dims="step", name="x"
    )


@contextlib.contextmanager
def _archive():
    with tempfile.TemporaryDirectory() as folder:
        _generated(2**30).to_zarr(
            folder, consolidated=False, encoding={"x": {"compressors": None}}
        )
        yield xr.open_zarr(folder, consolidated=False).x


def _report(work, small, large, analyse):
    peaks, spilled = [], 0
    for x in (small, large):
        with cluster(2) as client:
            analyse(x).compute()
            usage = np.array(list(client.run(_usage).values()))
        peaks.append(usage[:, 0].max())
        spilled += usage[:, 1].sum()
    row(
        f"Peak of a worker at a tenth and at all of {work}",
        f"{peaks[0]:.0f} and {peaks[1]:.0f} MB" + ", with spilling" * bool(spilled),
        "flat, no spilling",
        not spilled and peaks[1] < min(800, 1.2 * peaks[0]),
    )


def memory():
    """Memory and scaling on worker processes. This needs Linux and 8 GiB of disk."""

    def spectrum(x, **options):
        return x.autocorr.spectrum("step", **options)

    with cluster(1):
        spectrum(_generated(CHUNK)).compute()  # Compiling is measured elsewhere.
    with _archive() as x:
        tenth = x[: x.size // 10]
        _report("an 8 GiB archive", tenth, x, spectrum)
        _report(
            'the same, `discard="auto"`',
            tenth,
            x,
            lambda x: spectrum(x, discard="auto"),
        )
        part = x[: x.size // 4]
        with cluster(1) as one, cluster(2) as two:
            gain, limit = (
                ratio(
                    lambda a=lazy: one.compute(a, sync=True),
                    lambda a=lazy: two.compute(a, sync=True),
                    5,
                )
                for lazy in (spectrum(part), part.sum(skipna=False))
            )
        row(
            "Two workers over one",
            f"{gain:.2f}×",
            f"≥ 0.9 of dask's `sum`, {limit:.2f}×",
            gain >= 0.9 * limit,
        )
    _report(
        "2^33 generated samples", _generated(2**33 // 10), _generated(2**33), spectrum
    )


def rank_memory():
    """The same for the calls that read three times, with the same needs."""
    calls = {
        "quantile": lambda x: x.autocorr.quantile([0.025, 0.5, 0.975]),
        "rank_diagnostics": lambda x: x.autocorr.rank_diagnostics(),
    }
    with cluster(1):
        calls["quantile"](_generated(2 * CHUNK)).compute()
    with _archive() as x:
        for name, call in calls.items():
            _report(f"an 8 GiB archive, `{name}`", x[: x.size // 10], x, call)
