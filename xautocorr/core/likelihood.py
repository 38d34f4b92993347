"""The default fit: tau_int from an average over simple models, then its spectrum."""

import numpy as np

from xautocorr.core import averaging, candidates, modes, peaks, shapes, weights
from xautocorr.core.compiled import Floats
from xautocorr.core.curve import Curve, Fit
from xautocorr.core.observations import observe

# A chain of fewer tau_int than this has too few bins on its plateau.
MIN_ESS = 50.0


def fit(curve: Curve, timescales: Floats) -> Fit:
    """Fit each series, with weights on the mesh `modes.timescales`."""
    n_levels = curve.pairs.shape[1]
    seen, lengths = observe(curve)
    last_octave = int(curve.length.max(initial=2)).bit_length()
    tau_int, spread, slowest = averaging.average(
        seen,
        shapes.table(last_octave + 1, n_levels, lengths),
        candidates.up_to(last_octave),
        curve.n_samples,
        curve.length,
    )
    spread = np.hypot(spread, 1e-4)
    error = np.expm1(2 * spread) / 2
    x, deviance = weights.fit(
        seen,
        weights.basis(timescales, n_levels, lengths),
        timescales,
        curve.length,
        tau_int,
        spread,
        slowest,
    )
    x /= x.sum(axis=1, keepdims=True)
    white, weight, alternating = x[:, 0], x[:, 1::2], x[:, 2::2]
    present = np.isfinite(seen.noise)
    n_rows = present.sum(axis=1)
    reach = np.max(present * seen.size * np.where(seen.column < n_levels, 2, 1), axis=1)
    n_required = np.ceil(
        np.maximum(
            MIN_ESS * np.maximum(tau_int, 1),
            curve.n_samples * 2 * np.maximum(tau_int, 2 * slowest) / reach,
        )
    )
    size, mesh = np.exp2(np.arange(n_levels)), timescales[:, None]
    return Fit(
        tau_int,
        tau_int * error,
        weight,
        alternating,
        white,
        *peaks.locate(timescales, weight, alternating, white, spread),
        tau_fit=white[:, None]
        + weight @ modes.naive(size, mesh)
        + alternating @ modes.naive(size, mesh, True),
        n_required=n_required,
        too_short=curve.n_samples < n_required,
        poor_fit=deviance > n_rows + 6 * np.sqrt(2 * n_rows),
    )
