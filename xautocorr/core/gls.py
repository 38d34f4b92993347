"""The paper's fit: non-negative least squares on θ_M with variances Σ = M."""

import math

import numpy as np

from xautocorr.core import modes, peaks
from xautocorr.core.compiled import Floats
from xautocorr.core.curve import Curve, Fit
from xautocorr.core.nnls import nnls

RATIO = 2.0
# None keeps the levels up to the plateau, however many bins they have.
MIN_BINS: int | None = None
# θ_M has peaked, and the slowest mode is pinned down, by this many tau_int.
PLATEAU = 4.0
# A chain of fewer tau_int than this has too few bins on its plateau.
MIN_ESS = 50.0


def timescales(length: int, ratio: float = RATIO) -> Floats:
    """The mesh 1, ratio, ratio², … for chains of `length` samples."""
    count = math.floor(math.log(max(length, 1)) / math.log(ratio) + 1e-9) + 1
    return np.asarray(float(ratio) ** np.arange(count))


def fit(curve: Curve, timescales: Floats, min_bins: int | None = MIN_BINS) -> Fit:
    """Fit the levels that have at least `min_bins` bins."""
    size = np.exp2(np.arange(curve.n_bins.shape[1]))
    present = curve.n_bins >= 2
    naive = np.where(present, curve.bin_variance, 0) * size
    if min_bins is None:
        beyond = size > 2 * PLATEAU * np.maximum.accumulate(naive, axis=1)
        kept = present & ~np.logical_or.accumulate(beyond, axis=1)
    else:
        kept = present & (curve.n_bins >= min_bins)
    top = np.max(kept * size, axis=1, initial=1)
    rows = kept[:, 1:] / np.sqrt(size[:-1])
    columns = modes.theta(size[:-1], timescales[:, None]) * rows[:, None]
    columns *= (timescales <= top[:, None] / 2)[..., None]
    weight = nnls(columns.transpose(0, 2, 1), np.diff(naive) * rows)
    tau_int = 1 + weight @ (modes.tau_int(timescales) - 1)
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1)
    white = np.maximum(1 - weight.sum(axis=1), 0)
    return Fit(
        tau_int,
        tau_int * np.sqrt(4 * top / curve.n_samples),
        weight,
        np.zeros_like(weight),
        white,
        *peaks.locate(timescales, weight, 0 * weight, white, 0 * white),
        tau_fit=white[:, None] + weight @ modes.naive(size, timescales[:, None]),
        n_required=np.ceil(MIN_ESS * tau_int),
        too_short=curve.n_samples < MIN_ESS * tau_int,
        poor_fit=np.zeros(len(top), dtype=bool),
    )
