"""The peaks of a spectrum: runs of neighbouring timescales that carry weight."""

import numpy as np

from xautocorr.core import modes
from xautocorr.core.compiled import Floats

# A peak that adds less than this share of tau_int is not told apart from noise.
MIN_SHARE = 0.05


def locate(timescales: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """`tau_dominant` and `tau_slowest` of weights (series, timescale)."""
    share = weight * modes.tau_int(timescales)
    total = share.sum(axis=1)
    centre = np.exp(share @ np.log(timescales) / np.where(total > 0, total, 1))
    centre = np.where(total > MIN_SHARE, centre, 0.0)
    return centre, centre.copy()
