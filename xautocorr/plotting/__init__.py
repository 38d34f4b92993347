"""Figures of spectra and of estimates. They need matplotlib, the extra `plot`."""

from xautocorr.plotting.figure import plot, plot_samples
from xautocorr.plotting.panels import pyplot

__all__ = ["plot", "plot_samples", "pyplot"]
