"""The default fit: tau_int from an average over simple models, then its spectrum."""

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.curves import mode_curves
from xautocorr.core.curves.curve import MIN_ESS, Curve, Fit
from xautocorr.core.fit import averaging, candidates, mesh_fit, peaks, shapes
from xautocorr.core.fit.constants import TUNED, Constants
from xautocorr.core.fit.observations import NOISE, SIZE, observe

# The shapes are tabulated no more closely than this.
_MIN_ERROR = 1e-4


def fit(curve: Curve, timescales: Floats, constants: Constants = TUNED) -> Fit:
    """Fit each series, with weights on the mesh `mode_curves.timescales`."""
    n_levels = curve.pairs.shape[1]
    seen = observe(curve, constants)
    last_octave = int(curve.length.max(initial=2)).bit_length()
    tau_int, spread, slowest = averaging.average(
        seen,
        shapes.table(last_octave + 1, n_levels, seen.lengths),
        candidates.up_to(last_octave, constants),
        curve.n_samples,
        curve.length,
        constants,
    )
    spread = np.hypot(spread, _MIN_ERROR)
    x, deviance = mesh_fit.fit(
        seen, n_levels, timescales, curve.length, tau_int, spread, slowest, constants
    )
    white, weight, alternating = x[:, 0], x[:, 1::2], x[:, 2::2]

    present = np.isfinite(seen.rows[..., NOISE])
    n_rows = present.sum(axis=1)
    poor_fit = deviance > n_rows + constants.poor * np.sqrt(2 * n_rows)
    widened = np.minimum(
        np.where(poor_fit, constants.poor_width, 1.0) * spread, constants.max_error
    )
    # Two errors up are two errors of the logarithm; that side is the longer one.
    error = tau_int * np.expm1(2 * widened) / 2
    # The longest unbroken stretch that a row has seen: a pair of bins, or a replica.
    span = seen.rows[..., SIZE] * np.where(seen.column < n_levels, 2, 1)
    reach = np.max(present * span, axis=1)
    needs = [
        np.maximum(MIN_ESS * (tau_int + error), constants.min_samples),
        constants.repeats * slowest,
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
