"""Figures of binning curves and spectra. They need matplotlib, the extra `plot`.

It may import `core`, `inputs`, `results` and `analysis`.
"""

from xautocorr.plotting.figure import plot, plot_samples, pyplot

__all__ = ["plot", "plot_samples", "pyplot"]
