"""The jackknife, from counts and averages of bins.

Those are arrays (..., replica, bin). An empty bin has the count and the average 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats

Numbers = NDArray[Any]

N_PROBES, _STRETCHES = 32, 64
# The probes' scatter in standard errors; the furthest of them go about three.
_REACH = 1.5
# The share by which they may miss. A square does at 2.6 errors from its minimum, and a
# ratio at 6 from its pole.
_BENT = 0.5
# The prediction adds up the rounding of thousands of values.
_ROUNDING = 1e-11


def excess_of(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """What each bin's sum has beyond its share of the whole."""
    return np.where(counts > 0, counts * (averages - average[..., None, None]), 0.0)


def leave_one_out(counts: Floats, averages: Numbers, average: Numbers) -> Numbers:
    """The average without each bin in turn, as (..., replica * bin)."""
    others = counts.sum((-2, -1), keepdims=True) - counts
    with np.errstate(all="ignore"):
        shift = excess_of(counts, averages, average) / np.maximum(others, 1)
        without: Numbers = average[..., None, None] - shift
    return without.reshape(*counts.shape[:-2], counts.shape[-2] * counts.shape[-1])


def probes(shifts: Numbers) -> Numbers:
    """Sums (..., probe) of what each bin shifts a value by, under random signs.

    Long stretches share a sign, so each is a shift that another run might have given,
    times `_REACH`.
    """
    n_bins = shifts.shape[-1]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_STRETCHES, N_PROBES // 2))
    signs = signs[np.arange(n_bins) * _STRETCHES // max(n_bins, 1)]
    with np.errstate(all="ignore"):
        half: Numbers = _REACH * shifts @ signs
    return np.concatenate([half, -half], axis=-1)


def is_nonlinear(value: Numbers, probed: Numbers, without: Numbers) -> Numbers:
    """Whether a function's values at the probes are not what its slopes predict.

    It then jumps, has a pole or turns round within the errors of its arguments.
    """
    with np.errstate(all="ignore"):
        predicted = probes(value[..., None] - without)
        missed = np.linalg.norm(probed - value[..., None] - predicted, axis=-1)
        allowed = _BENT * np.linalg.norm(predicted, axis=-1) + _ROUNDING * np.abs(value)
        return np.asarray(np.isfinite(value) & ~(missed <= allowed))


def influence(value: Numbers, without: Numbers, n_replicas: int) -> Numbers:
    """What each bin adds to a value, as chains (..., replica, bin).

    Bins that add exactly nothing at either end of a chain are its padding, and NaN.
    """
    with np.errstate(all="ignore"):
        added = value[..., None] - without
    added = np.where(np.isnan(added), np.inf, added)
    added = added.reshape(*value.shape, n_replicas, without.shape[-1] // n_replicas)
    matters = added != 0
    inside = np.logical_or.accumulate(matters, -1)
    inside &= np.logical_or.accumulate(matters[..., ::-1], -1)[..., ::-1]
    return np.where(inside | ~matters.any((-2, -1), keepdims=True), added, np.nan)
