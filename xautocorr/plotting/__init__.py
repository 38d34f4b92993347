"""Figures of spectra and of estimates. They need matplotlib, the extra `plot`.

It may import `core`, `inputs`, `results`, `estimates`, `solvers` and `analysis`.
"""

from xautocorr.plotting.figure import plot, plot_samples
from xautocorr.plotting.panels import pyplot

__all__ = ["plot", "plot_samples", "pyplot"]
