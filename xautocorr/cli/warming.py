"""Fill the cache of compiled code ahead of its first use."""

import os
import warnings

import numpy as np

from xautocorr import models, modes, spectrum
from xautocorr.compiling.disk_cache import CachedFunction
from xautocorr.log_binning.traced import kernel
from xautocorr.ranks import knots


def compile_all() -> None:
    """Make the smallest calls that reach every compiled function."""
    with warnings.catch_warnings(action="ignore"):
        chain = models.ar1(0.9, 4096, seed=0)
        chain[:99].autocorr.state().merge(chain[99:].autocorr.state(offset=99))
        spectrum(chain, method="gls")
        spectrum(chain + np.sin(chain["step"] / 3), weights=np.ones(chain.size))
        modes(chain)
        # Only a long chain reaches the compiled search in `knots`.
        models.ar1(0.5, 2**16, seed=0).autocorr.rank_diagnostics()
        both = chain.to_dataset().assign(y=chain**2).chunk(step=2048)
        both.autocorr.summary(joint=True).compute(scheduler="sync")
        models.ising(2, 2.0, 1, n_warmup=0)


def cache() -> str:
    """Return the folder under which the compiled code is kept."""
    functions: list[object] = [kernel._accumulate, knots._search]
    folders = [
        function.cache_folder
        for function in functions
        if isinstance(function, CachedFunction) and function.cache_folder
    ]
    if len(folders) < len(functions):
        raise OSError("nothing was cached; set NUMBA_CACHE_DIR to a writable folder")
    return os.path.commonpath(folders)
