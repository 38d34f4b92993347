"""The time of released calls, over their time in the last release. This needs git."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import at_most, in_new_process

RELEASE, ROOT = "161b401", Path(__file__).parents[1]
_FIRST_TURNS, _TURNS = 5, 26
CALLS = {
    "`summary` of one chain of 2^24": "long.autocorr.summary()",
    "`binning` of the same": "long.autocorr.binning()",
    "`burn_in` of the same": "long.autocorr.burn_in()",
    "`reweight` of the same": "long.autocorr.reweight(weights)",
    "`propagate` of the same": "long.to_dataset().autocorr.propagate(lambda a: a.x)",
    "`spectrum` of the same in dask": "lazy.autocorr.spectrum().compute()",
    "`quantile` of the same": "long.autocorr.quantile(0.5)",
    "`summary` of one chain of 4096": "many[0].autocorr.summary()",
    "`summary` of 2000 chains of 4096": "many.autocorr.summary('step')",
    "the same, pooled": "many.autocorr.summary('step', replica_dim='replica')",
    "ranks of 100 of those": "many[:100].autocorr.rank_diagnostics('step')",
    "`joint` of 10 of those": "many[:10].autocorr.summary('step', joint='replica')",
}
# Times each call that it is sent.
TIMER = """
import sys, time, timeit, warnings, dask, xautocorr
warnings.simplefilter("ignore")
dask.config.set(scheduler="sync")
long = xautocorr.models.ar1(0.9, 2**24, seed=0)
many = xautocorr.models.ar1(0.9, 4096, n_replicas=2000, seed=0)
lazy, weights = long.chunk(step=2**21), 1 + long**2
for call in sys.stdin:
    print(timeit.timeit(call, "", time.process_time, 1, globals()), flush=True)
"""
FIRST = """
import time, numpy, xarray, dask.array
chain = xarray.DataArray(numpy.random.default_rng(0).random(10_000))
start = time.perf_counter()
import xautocorr
chain.autocorr.summary()
print(time.perf_counter() - start)
"""


def released():
    """The two take turns, because the machine's speed changes within seconds."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as caches:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)

        firsts = []
        for turn in range(_FIRST_TURNS):
            env = os.environ | {"NUMBA_CACHE_DIR": f"{caches}/{turn}"}
            firsts += [in_new_process(FIRST, cwd=d, env=env) for d in (ROOT, old)]
        at_most(
            "Over the last release: the very first `summary`",
            _median_ratio(firsts),
            1.15,
        )

        with _timer(ROOT, env) as ours, _timer(old, env) as theirs:
            for name, call in CALLS.items():
                times = [_seconds(timer, call) for timer in [ours, theirs] * _TURNS]
                at_most(
                    f"Over the last release: {name}", _median_ratio(times[2:]), 1.15
                )


def _timer(folder, env):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", TIMER], cwd=folder, env=env, **pipes)


def _seconds(timer, call):
    print(call, file=timer.stdin, flush=True)
    return float(timer.stdout.readline())


def _median_ratio(in_turns):
    return float(np.median(np.divide(in_turns[::2], in_turns[1::2])))
