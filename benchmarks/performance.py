"""Speed against `sum` and against other libraries, each beside its target.

Run as `python -m benchmarks.performance [SECTION ...]`.
"""

import math
import os
import tempfile
import time

import dask
import dask.array as da
import numpy as np
import xarray as xr
from llvmlite import binding as llvm

import xautocorr
from benchmarks import joint, peers
from benchmarks.memory import memory
from benchmarks.released import FIRST, released
from benchmarks.timing import (
    at_most,
    in_new_process,
    peak_bytes,
    ratio,
    row,
    run_sections,
)
from xautocorr.models import ar1, var1

SIZE = 2**26
MIB = 2**20
# These make numba compile for a processor with AVX2 and without AVX-512. They are part
# of the names of the cached files, so neither build loads the other's code.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
COLUMNS = {"one chain": (), "3 columns": (3,), "512 columns": (512,)}


def threads(n):
    return dask.config.set(scheduler="threads" if n > 1 else "sync", num_workers=n)


def processor_ratio(function, baseline, repeats=9):
    """As `ratio`, in processor time, which other work on the machine disturbs less."""

    def seconds(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    ratios = [seconds(function) / seconds(baseline) for _ in range(repeats + 1)]
    return float(np.median(ratios[1:]))


def kernel():
    """`binning` in memory on one thread, over `np.sum` of the float64 array."""
    values = ar1(0.9, SIZE, seed=0).values
    padded = values.reshape(16, -1).copy()
    for k, chain in enumerate(padded):
        chain[len(chain) * (k + 17) // 32 - 3 :] = np.nan
    cases = [
        ("2^26 float64", values, ["step"], 1.5),
        ("as float32", values.astype(np.float32), ["step"], 1.5),
        ("as int8", (20 * values).astype(np.int8), ["step"], 1.5),
        ("16 NaN-padded chains", padded, ["a", "step"], 2.5),
        ("the same, step first", np.ascontiguousarray(padded.T), ["step", "a"], 2.5),
    ]
    for n in (3, 16, 512, 4096):
        whole = values[: SIZE // (2 * n) * (2 * n)]
        cases.append(
            (f"step first, {n} columns", whole.reshape(-1, n), ["step", "a"], 2.5)
        )
        cases.append(
            (
                f"step in the middle, {n} columns",
                whole.reshape(2, -1, n),
                ["b", "step", "a"],
                2.5,
            )
        )
    largest = 0
    with threads(1):
        for name, array, dims, limit in cases:

            def binning(samples=xr.DataArray(array, dims=dims)):  # noqa: B008
                samples.autocorr.binning("step")

            runs = [processor_ratio(binning, values.sum, 3) for _ in range(5)]
            row(
                f"`binning` over `np.sum`: {name}",
                f"{min(runs):.2f} to {max(runs):.2f}×",
                f"≤ {limit}×",
                np.median(runs) <= limit,
            )
            largest = max(largest, peak_bytes(binning) / array.nbytes)
    row(
        "Memory that any of these allocates",
        f"{largest:.0%} of the input",
        "no copy",
        largest < 0.5,
    )


def write(folder, values, dims, chunks, **options):
    encoding = {"x": options.pop("encoding", {})}
    data = xr.Dataset({"x": (dims, da.from_array(values, chunks, name=False))})
    data.to_zarr(folder, mode="w", consolidated=False, encoding=encoding, **options)
    return xr.open_zarr(folder, consolidated=False).x


def against_sum(x, repeats=5, measure=ratio):
    return measure(
        lambda: x.autocorr.spectrum("step").compute(),
        lambda: x.sum("step", skipna=False).compute(),
        repeats,
    )


def speed_up(function):
    def on(n):
        with threads(n):
            function()

    return ratio(lambda: on(1), lambda: on(2), 7)


def archive():
    """A compressed archive of 1 GiB, and the gain from a second thread."""
    values = ar1(0.9, SIZE // 2, n_replicas=4, seed=0).values
    with tempfile.TemporaryDirectory() as folder:
        x = write(folder, values, ("replica", "step"), (1, 2**21))
        for n in (1, 2):
            with threads(n):
                at_most(
                    f"`spectrum` over `sum`: 1 GiB of zarr, {n} thread{'s' * (n > 1)}",
                    against_sum(x),
                    1.15,
                )
        with threads(1):
            cost = ratio(
                x.autocorr.summary("step").compute, x.sum("step", skipna=False).compute
            )
            at_most("`summary` over `sum`: 1 GiB of zarr, 1 thread", cost, 1.1)
        in_memory = xr.DataArray(values, dims=x.dims)
        with threads(1):
            cost = ratio(
                lambda: in_memory.autocorr.summary("step", replica_dim="replica"),
                lambda: in_memory.autocorr.summary("step"),
            )
            at_most("Pooled over unpooled `summary` of 4 replicas in memory", cost, 1.3)
        lazy = in_memory.copy(data=da.from_array(values, (1, 2**23), name=False))
        for name, ours, theirs in [("zarr", x, x), ("in memory", in_memory, lazy)]:
            gain = speed_up(lambda a=ours: a.autocorr.spectrum("step").compute())
            limit = speed_up(lambda a=theirs: a.sum("step", skipna=False).compute())
            row(
                f"Two threads over one, {name}",
                f"{gain:.2f}×",
                f"≥ 0.9 of dask's `sum`, {limit:.2f}×",
                gain >= 0.9 * limit,
            )


def print_costs_of_build():
    """Print the ratios of `builds`, for the code that this process compiles."""
    values = ar1(0.9, SIZE, seed=0).values
    with tempfile.TemporaryDirectory() as folder, threads(1):
        for columns in COLUMNS.values():
            array = values[: SIZE - SIZE % math.prod(columns)].reshape(-1, *columns)
            x = xr.DataArray(array, dims=["step", "a"][: array.ndim])
            print(
                processor_ratio(lambda x=x: x.autocorr.binning("step"), values.sum, 15)
            )
        values = ar1(0.9, SIZE // 2, n_replicas=4, seed=0).values
        x = write(folder, values, ("replica", "step"), (1, 2**21))
        print(against_sum(x, measure=processor_ratio))


def builds():
    """The build for AVX2, which most clusters run, beside that for this processor."""
    if not llvm.get_host_cpu_features().get("avx2"):
        row("The AVX2 build", "this processor cannot run it")
        return
    program = "import benchmarks.performance as p; p.print_costs_of_build()"
    env = {name: value for name, value in os.environ.items() if name not in AVX2}
    costs = (in_new_process(program, env=env | build) for build in (AVX2, {}))
    limits = {f"`binning` over `np.sum`: {name}": 1.5 for name in COLUMNS}
    limits["`spectrum` over `sum`: 1 GiB of zarr"] = 1.15
    for (name, limit), avx2, native in zip(limits.items(), *costs, strict=True):
        measured = f"{avx2:.2f}× for AVX2, {native:.2f}× native"
        row(name, measured, f"≤ {limit}× for AVX2", avx2 <= limit)


def ranks():
    """Three reads of 256 MiB of compressed zarr, on one thread."""
    values = ar1(0.9, SIZE // 2, seed=0).values
    with tempfile.TemporaryDirectory() as folder, threads(1):
        x = write(folder, values, ["step"], 2**21)
        for name, lazy, limit in [
            ("`quantile`, the median, over `sum`", x.autocorr.quantile(0.5), 4.5),
            ("`rank_diagnostics` over `sum`", x.autocorr.rank_diagnostics(), 6.5),
        ]:
            cost = processor_ratio(lazy.compute, x.sum(skipna=False).compute)
            at_most(name, cost, limit)


def features():
    """Weights and modes on 256 MiB of compressed zarr, on one thread."""
    values = ar1(0.9, SIZE // 2, seed=0).values
    with tempfile.TemporaryDirectory() as folder, threads(1):
        x = write(f"{folder}/x", values, ["step"], 2**21)
        w = write(f"{folder}/w", np.exp(values / 4), ["step"], 2**21)
        one, both = x.sum(skipna=False), (x * w).sum(skipna=False)
        for name, lazy, total, limit in [
            ("`weights`, over `sum` of both", x.autocorr.summary(weights=w), both, 1.5),
            ("`period`, over `sum`", x.autocorr.summary(period=9), one, 3.5),
        ]:
            at_most(f"`summary` with {name}", ratio(lazy.compute, total.compute), limit)
        cost = ratio(x.autocorr.modes().compute, one.compute, 3)
        row("`modes` over `sum`", f"{cost:.2f}×")
        rows = values[: 2000 * 2000].reshape(2000, -1)
        x, w = (
            write(f"{folder}/{name}", array, ["step", "site"], (1, -1))
            for name, array in [("x", rows), ("w", np.exp(rows / 4))]
        )
        weighted, plain = (x.autocorr.summary("step", weights=k) for k in (w, None))
        at_most(
            "With `weights` over without: 2000 series in chunks of one step",
            ratio(weighted.compute, plain.compute, 1),
            3,
        )
    joint.speed()


def layouts():
    """Awkward archives, on two threads."""
    values = ar1(0.9, SIZE, seed=0).values
    shards = {"encoding": {"chunks": (2**17,), "shards": (2**22,)}}
    cases = {
        "sharded zarr 3": (values, ["step"], 2**22, shards),
        "zarr 2": (values, ["step"], 2**21, {"zarr_format": 2}),
        "one chunk of 512 MiB": (values, ["step"], -1, {}),
        "4000 chunks of 256 samples": (values[: 4000 * 256], ["step"], 256, {}),
    }
    with tempfile.TemporaryDirectory() as folder, threads(2):
        for name, (array, dims, chunks, options) in cases.items():
            x = write(folder, array, dims, chunks, **options)
            row(f"`spectrum` over `sum`: {name}", f"{against_sum(x, 3):.2f}×")
        snapshots = ar1(0.5, 2000, n_replicas=10**5, seed=0).values.T.astype(np.float32)
        x = write(folder, snapshots, ["step", "site"], (1, -1))
        total = x.sum("step", skipna=False).compute
        for name in ("state", "summary"):
            times = ratio(
                lambda n=name: getattr(x.autocorr, n)("step").compute(), total, 3
            )
            row(
                f"`{name}` over `sum`: 2000 snapshots of 10^5 sites, one to a chunk",
                f"{times:.2f}×",
            )


def libraries():
    """Other libraries, on one thread."""
    import arviz

    many = ar1(0.9, 4096, n_replicas=10_000, seed=0)
    draws = many.rename(step="draw").expand_dims("chain").to_dataset()
    with threads(1):
        for method in ("bulk", "identity"):
            gain = ratio(
                lambda m=method: arviz.ess(draws, method=m),
                lambda: many.autocorr.summary("step"),
                1,
            )
            row(
                f'`summary`, 10,000 × 4096, against ArviZ\'s `ess`, "{method}"',
                f"{gain:.1f}× faster",
                "≥ 6×",
                gain >= 6,
            )
        chain = ar1(0.9, 2**24, seed=0)
        ours = peak_bytes(chain.autocorr.summary)
        for name in ("emcee", "ArviZ", "pyerrors", "pyblock"):
            peer = peers.PEERS[name]
            gain = ratio(lambda p=peer: p(chain.values), chain.autocorr.summary, 1)
            theirs = peak_bytes(lambda p=peer: p(chain.values))
            row(
                f"`summary`, one chain of 2^24, against {name}",
                f"{gain:.0f}× faster; {ours / MIB:.1f} MiB against {theirs / MIB:.0f}",
            )


def graph():
    """Building and optimising a graph."""

    def as_compute_does(lazy):
        lazy.__dask_optimize__(lazy.__dask_graph__(), lazy.__dask_keys__())

    def build(n_chunks, reduce, optimise=as_compute_does):
        x = xr.DataArray(da.ones(n_chunks * 10**6, chunks=10**6), dims="step")
        return lambda: optimise(reduce(x))

    def total(x):
        return x.sum("step", skipna=False)

    # `dask.optimize` goes on to cull the graph once more for each variable of a result.
    for name, optimise in [
        ("Graph of 100,000 chunks over that of `sum`", as_compute_does),
        ("The same through `dask.optimize`", dask.optimize),
    ]:
        pair = (build(10**5, f, optimise) for f in (xautocorr.spectrum, total))
        at_most(name, ratio(*pair, 3), 3)
    growth, usual = (
        ratio(build(10**5, f), build(10**4, f), 3) for f in (xautocorr.spectrum, total)
    )
    row(
        "Graph of 100,000 chunks over one of 10,000",
        f"{growth:.1f}×",
        f"linear; `sum` has {usual:.1f}×",
    )


def start():
    """A new process, beyond importing xarray and dask."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, *later = (in_new_process(FIRST, env=env)[0] for _ in range(6))
    at_most("First result in a new process", np.median(later), 1.5, " s")
    at_most("The very first time, with compiling", first, 15, " s")


FILL = """
import numpy, xautocorr
from benchmarks.timing import run_sections
from benchmarks.timing import peak_of_process
block, accumulator = numpy.random.default_rng(0).random(10**6), xautocorr.Accumulator()
for n_blocks in (10, 990):
    for _ in range(n_blocks):
        accumulator.extend(block)
    print(peak_of_process())
"""


def online():
    """The accumulator."""
    accumulator, block = xautocorr.Accumulator(), var1(2**20, seed=0).values
    cost = ratio(lambda: accumulator.extend(block), lambda: var1(2**20, seed=0))
    at_most("`extend` by 2^20 samples over generating them", 100 * cost, 10, "%")
    lean = xautocorr.Accumulator(n_bins=0)
    cost = ratio(lambda: lean.extend(block), lambda: var1(2**20, seed=0))
    at_most("The same with `n_bins=0`", 100 * cost, 10, "%")
    floats = block.tolist()

    def feed(target):
        for value in floats:
            target.add(value)

    def append(target):
        for value in floats:
            target.append(value)

    at_most(
        "`add` of a float over `list.append`, each in a loop",
        ratio(lambda: feed(accumulator), lambda: append([])),
        5,
    )

    few, many = in_new_process(FILL)
    row(
        "Peak of the process after 10^7 and after 10^9 samples",
        f"{few:.0f} and {many:.0f} MB",
        "flat",
        many < few + 2,
    )


SECTIONS = [
    kernel,
    builds,
    archive,
    ranks,
    features,
    layouts,
    libraries,
    graph,
    start,
    released,
    online,
    memory,
]

if __name__ == "__main__":
    run_sections(SECTIONS)
