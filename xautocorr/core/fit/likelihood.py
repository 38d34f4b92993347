"""The default fit: tau_int from an average over simple models, then its spectrum."""

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.curves import mode_curves
from xautocorr.core.curves.curve import MIN_ESS, Curve, Fit
from xautocorr.core.fit import averaging, candidates, mesh_fit, peaks, shapes
from xautocorr.core.fit.observations import NOISE, SIZE, observe

# The shapes are tabulated no more closely than this.
_MIN_ERROR = 1e-4
# Beyond this error of log tau_int, a factor of 11 in two errors, its size says nothing.
_MAX_ERROR = 1.2
# Fewer samples than this can look uncorrelated though a slow mode dominates tau_int.
_MIN_SAMPLES = 200
# A fit is poor if its deviance is this many standard deviations of a χ² too large.
_POOR = 6.0
# Then only the few candidates that skip levels count, and averaging gains less.
_POOR_WIDTH = 1.3


def fit(curve: Curve, timescales: Floats) -> Fit:
    """Fit each series, with weights on the mesh `modes.timescales`."""
    n_levels = curve.pairs.shape[1]
    seen = observe(curve)
    last_octave = int(curve.length.max(initial=2)).bit_length()
    tau_int, spread, slowest = averaging.average(
        seen,
        shapes.table(last_octave + 1, n_levels, seen.lengths),
        candidates.up_to(last_octave),
        curve.n_samples,
        curve.length,
    )
    spread = np.hypot(spread, _MIN_ERROR)
    x, deviance = mesh_fit.fit(
        seen, n_levels, timescales, curve.length, tau_int, spread, slowest
    )
    white, weight, alternating = x[:, 0], x[:, 1::2], x[:, 2::2]

    present = np.isfinite(seen.rows[..., NOISE])
    n_rows = present.sum(axis=1)
    poor_fit = deviance > n_rows + _POOR * np.sqrt(2 * n_rows)
    widened = np.minimum(np.where(poor_fit, _POOR_WIDTH, 1.0) * spread, _MAX_ERROR)
    # Two errors up are two errors of the logarithm; that side is the longer one.
    error = tau_int * np.expm1(2 * widened) / 2
    # The longest unbroken stretch that a row has seen: a pair of bins, or a replica.
    span = seen.rows[..., SIZE] * np.where(seen.column < n_levels, 2, 1)
    reach = np.max(present * span, axis=1)
    needs = [
        np.maximum(MIN_ESS * (tau_int + error), _MIN_SAMPLES),
        averaging.REPEATS * slowest,
        curve.n_samples * 2 * np.maximum(tau_int, 2 * slowest) / reach,
    ]
    n_required = np.ceil(np.max(needs, axis=0))
    too_short = curve.n_samples < n_required

    size, mesh = np.exp2(np.arange(n_levels)), timescales[:, None]
    return Fit(
        tau_int,
        error,
        weight,
        alternating,
        white,
        *peaks.locate(timescales, weight, alternating, white, spread),
        tau_fit=white[:, None]
        + weight @ mode_curves.naive(size, mesh)
        + alternating @ mode_curves.naive(size, mesh, True),
        n_required=n_required,
        too_short=too_short,
        poor_fit=poor_fit & ~too_short,
    )
