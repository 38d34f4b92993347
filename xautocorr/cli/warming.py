"""Filling the cache of compiled code ahead of its first use."""

import warnings

import numpy as np

from xautocorr import models, modes, spectrum


def compile_all() -> None:
    """Make the smallest calls that reach every compiled function."""
    with warnings.catch_warnings(action="ignore"):
        chain = models.ar1(0.9, 4096, seed=0)
        chain[:99].autocorr.state().merge(chain[99:].autocorr.state(offset=99))
        spectrum(chain, method="gls")
        spectrum(chain + np.sin(chain["step"] / 3), weights=np.ones(chain.size))
        modes(chain)
        models.ar1(0.5, 2**16, seed=0).autocorr.rank_diagnostics()  # Long, for knots.
        both = chain.to_dataset().assign(y=chain**2).chunk(step=2048)
        both.autocorr.summary(joint=True).compute(scheduler="sync")
        models.ising(2, 2.0, 1, n_warmup=0)
