"""Other libraries' estimates of tau_int = 1 + 2 Σρ, each at its defaults.

They are imported on first use, so the benchmark's cases load without them.
"""

import numpy as np


def emcee(chain: np.ndarray) -> float:
    from emcee.autocorr import integrated_time

    # tol=0 only stops it from raising on a short chain.
    return integrated_time(chain, tol=0)[0]


def arviz(chain: np.ndarray) -> float:
    from arviz import ess

    return len(chain) / ess(chain[None], method="identity")


def pyerrors(chain: np.ndarray) -> float:
    from pyerrors import Obs

    observable = Obs([chain], ["chain"])
    observable.gamma_method()
    return 2 * observable.e_tauint["chain"]


def pyblock(chain: np.ndarray) -> float:
    """NaN if it finds no bin size that it trusts."""
    from pyblock.blocking import find_optimal_block, reblock

    levels = reblock(chain)
    (best,) = find_optimal_block(len(chain), levels)
    if np.isnan(best):
        return np.nan
    return float(levels[best].std_err / levels[0].std_err) ** 2


def stacie(chain: np.ndarray) -> float:
    """With the model that its documentation gives for the error of a mean."""
    from stacie import ExpPolyModel, compute_spectrum, estimate_acint

    spectrum = compute_spectrum(chain[None], prefactors=2.0, include_zero_freq=False)
    return estimate_acint(spectrum, ExpPolyModel([0, 2])).acint / chain.var()


PEERS = {"emcee": emcee, "ArviZ": arviz, "pyerrors": pyerrors, "pyblock": pyblock}
