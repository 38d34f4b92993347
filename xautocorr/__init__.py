"""Error bars and autocorrelation spectra of Monte Carlo runs, for xarray and dask.

Importing the package registers the accessor `.autocorr`. All else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING

from xautocorr import accessor

if TYPE_CHECKING:
    from xautocorr import models as models
    from xautocorr.core.status import Status as Status
    from xautocorr.labels.accumulator import Accumulator as Accumulator
    from xautocorr.labels.bins import bin_averages as bin_averages
    from xautocorr.labels.bins import covariance as covariance
    from xautocorr.labels.derived import propagate as propagate
    from xautocorr.labels.derived import reweight as reweight
    from xautocorr.labels.foreign import BinningTable as BinningTable
    from xautocorr.labels.foreign import from_binning as from_binning
    from xautocorr.labels.functions import binning as binning
    from xautocorr.labels.functions import burn_in as burn_in
    from xautocorr.labels.functions import spectrum as spectrum
    from xautocorr.labels.functions import state as state
    from xautocorr.labels.functions import summary as summary
    from xautocorr.labels.functions import tau_int as tau_int
    from xautocorr.labels.results import autocorrelation as autocorrelation
    from xautocorr.labels.state import State as State
    from xautocorr.labels.table import to_table as to_table
    from xautocorr.labels.warning import AutocorrWarning as AutocorrWarning
    from xautocorr.plotting import plot as plot
    from xautocorr.readers.table import open_table as open_table

__version__ = "0.1.0"

_EXPORTS = {
    "core.status": ["Status"],
    "labels.accumulator": ["Accumulator"],
    "labels.bins": ["bin_averages", "covariance"],
    "labels.derived": ["propagate", "reweight"],
    "labels.foreign": ["BinningTable", "from_binning"],
    "labels.functions": [
        "binning",
        "burn_in",
        "spectrum",
        "state",
        "summary",
        "tau_int",
    ],
    "labels.results": ["autocorrelation"],
    "labels.state": ["State"],
    "labels.table": ["to_table"],
    "labels.warning": ["AutocorrWarning"],
    "plotting": ["plot"],
    "readers.table": ["open_table"],
}

if not TYPE_CHECKING:
    __all__ = ["models", *(name for names in _EXPORTS.values() for name in names)]

    def __getattr__(name: str) -> object:
        if name == "models":
            return importlib.import_module("xautocorr.models")
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(importlib.import_module(f"xautocorr.{module}"), name)
        raise AttributeError(f"module 'xautocorr' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


accessor.register()
