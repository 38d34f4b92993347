"""The time of released calls, over their time in release 0.1.0. This needs git."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import at_most, in_new_process

RELEASE, ROOT = "c3f6d05", Path(__file__).parents[1]
CALLS = {
    "`summary` of one chain of 2^24": "long.autocorr.summary()",
    "`binning` of the same": "long.autocorr.binning()",
    "`burn_in` of the same": "long.autocorr.burn_in()",
    "`reweight` of the same": "long.autocorr.reweight(weights)",
    "`propagate` of the same": "long.to_dataset().autocorr.propagate(lambda a: a.x)",
    "`spectrum` of the same in dask": "lazy.autocorr.spectrum().compute()",
    "`summary` of one chain of 4096": "many[0].autocorr.summary()",
    "`summary` of 2000 chains of 4096": "many.autocorr.summary('step')",
}
TIMES = f"""
import time, timeit, warnings, dask, xautocorr
warnings.simplefilter("ignore")
dask.config.set(scheduler="sync")
long = xautocorr.models.ar1(0.9, 2**24, seed=0)
many = xautocorr.models.ar1(0.9, 4096, n_replicas=2000, seed=0)
lazy, weights = long.chunk(step=2**21), 1 + long**2
for call in {list(CALLS.values())}:
    print(min(timeit.repeat(call, "", time.process_time, 5, 1, globals())))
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
    """Both start from an empty compile cache."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as cache:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)

        def ratios(code):
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            ours, theirs = (in_new_process(code, cwd=d, env=env) for d in (ROOT, old))
            return np.divide(ours, theirs)

        at_most("Over 0.1.0: the very first `summary`", ratios(FIRST)[0], 0.6)
        for name, value in zip(CALLS, ratios(TIMES), strict=True):
            at_most(f"Over 0.1.0: {name}", value, 1.15)
