"""Draw spectra and estimates. This needs matplotlib, from the extra `plot`."""

from xautocorr.plotting.figure import plot, plot_samples
from xautocorr.plotting.panels import pyplot

__all__ = ["plot", "plot_samples", "pyplot"]
