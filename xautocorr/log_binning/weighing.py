"""This compiled pass turns weighted samples or angles into the series of `linearised`.

That module defines the components `across` and `along`, and the fields of `Sums`. The
work is split into simple loops, because the compiler can vectorise only those that do
not accumulate a sum of floats.
"""

import math

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined, subroutine

# These are the Taylor coefficients of sin(πt)/t and of cos(πt) in t², from the highest
# power down. For |t| ≤ ½ they are good to the last digit.
_SINE_COEFFICIENTS, _COSINE_COEFFICIENTS = (
    tuple(
        (-1) ** k * math.pi ** (2 * k + odd) / math.factorial(2 * k + odd)
        for k in range(10, -1, -1)
    )
    for odd in (1, 0)
)


@compiled
def components_of(
    samples: Floats,
    weights: Floats,
    n_cut: Integers,
    period: float,
    packed: Floats,
    series: Floats,
) -> None:
    """Write each series' `Sums` to `packed`, and its five directions to `series`.

    `samples` and `weights` are (series, step), and `series` is (series, direction,
    step). The caller bins `series` to fill the field `five`. The first `n_cut` samples
    of each series are left out. A period of 0 means that the samples are not angles.
    The sums of angles are in radians.
    """
    to_radians = 2 * math.pi / period if period else 1.0
    for row in range(len(samples)):
        x, w, out = samples[row], weights[row], series[row]
        lo, hi, n_holes_before, n_holes_after = n_cut[row], len(x), 0.0, 0.0
        while lo < hi and not _is_valid(x[lo], w[lo]):
            lo, n_holes_before = lo + 1, n_holes_before + (w[lo] != 0)
        while lo < hi and not _is_valid(x[hi - 1], w[hi - 1]):
            hi, n_holes_after = hi - 1, n_holes_after + (w[hi - 1] != 0)
        if lo == hi:
            n_holes_after = n_holes_before
        for k in range(len(out)):
            for i in range(lo):
                out[k, i] = np.nan
            for i in range(hi, len(x)):
                out[k, i] = np.nan
        x, w = x[lo:hi], w[lo:hi]
        five = out[0][lo:hi], out[1][lo:hi], out[2][lo:hi], out[3][lo:hi], out[4][lo:hi]

        centre, unit, lowest, highest, n_valid, n_holes_between = _scan_samples(
            x, w, period != 0
        )
        last_sample, n_steady = _steady_end(x, w)
        # Three of the output rows serve as scratch space until they are overwritten.
        _, _, scaled_weights, across, along = five
        _fill_components(x, w, centre, unit, period, scaled_weights, across, along)
        size, weight, weight_2, a_1, b_1, aa, ab, bb = _weighted_sums(
            scaled_weights, across, along
        )
        # After an overflow or an infinite sample, the centre becomes NaN and the five
        # series become zeros. Their states then still have the right counts and range.
        if not math.isfinite(aa):
            centre, size = np.nan, 0.0
            for i in range(len(x)):
                scaled_weights[i] = across[i] = along[i] = 0.0
        _fill_directions(1 / size if size > 0 else 0.0, five)

        scales = (
            to_radians * centre,
            size,
            unit,
            to_radians * lowest,
            to_radians * highest,
            last_sample,
        )
        counts = (
            n_steady,
            n_valid,
            weight,
            weight_2,
            n_holes_before,
            n_holes_between,
            n_holes_after,
        )
        for k, value in enumerate(scales + counts + (a_1, b_1, aa, ab, ab, bb)):
            packed[row, k] = value


@inlined
def _is_valid(x: float, w: float) -> bool:
    return (w != 0) & (x == x)


@subroutine
def _scan_samples(x: Floats, w: Floats, is_circular: bool) -> tuple[float, ...]:
    """Return `centre`, `unit`, `lowest`, `highest`, and the counts of valid and NaN.

    The centre is the sample with the largest |w|. That is near enough to the average,
    and equal samples differ from it by exactly zero. If a sample has the weight NaN,
    `unit` is infinite.
    """
    n_valid = n_holes = n_nan_weights = n_negative = 0
    for i in range(len(x)):
        n_valid += _is_valid(x[i], w[i])
        n_holes += (w[i] != 0) & (x[i] != x[i])
        n_nan_weights += (w[i] != w[i]) & (x[i] == x[i])
        n_negative += w[i] < 0
    centre, unit, highest = 0.0, 0.0, -np.inf
    lowest = -np.inf if n_negative else np.inf
    for i in range(len(x)):
        if abs(w[i]) > unit and x[i] == x[i]:
            centre, unit = x[i], abs(w[i])
    for i in range(len(x) if is_circular else 0):
        if w[i] != 0:
            lowest = x[i] if x[i] < lowest else lowest
            highest = x[i] if x[i] > highest else highest
    unit = np.inf if n_nan_weights else unit
    return centre, unit, lowest, highest, float(n_valid), float(n_holes)


@subroutine
def _steady_end(x: Floats, w: Floats) -> tuple[float, float]:
    """Return the last sample, and the length of the final run of equal samples."""
    last_sample, n_steady = x[-1] if len(x) else 0.0, 0.0
    for i in range(len(x) - 1, -1, -1):
        if _is_valid(x[i], w[i]):
            if x[i] != last_sample:
                break
            n_steady += 1
    return last_sample, n_steady


@subroutine
def _fill_components(
    x: Floats,
    w: Floats,
    centre: float,
    unit: float,
    period: float,
    scaled_weights: Floats,
    across: Floats,
    along: Floats,
) -> None:
    for i in range(len(x)):
        valid = _is_valid(x[i], w[i])
        scaled_weights[i] = w[i] / unit if valid else 0.0
        across[i], along[i] = x[i] - centre if valid else 0.0, 1.0
    for i in range(len(x) if period else 0):
        across[i], along[i] = _sine_and_cosine(across[i] / period)


@inlined
def _sine_and_cosine(turns: float) -> tuple[float, float]:
    """Return sin(2π·turns) and cos(2π·turns), by the double-angle formulas.

    The functions of the math library take one number at a time, and so would keep the
    caller's loop from being vectorised.
    """
    t = turns - np.rint(turns)
    sine = cosine = 0.0
    for k in range(len(_SINE_COEFFICIENTS)):
        sine, cosine = (
            sine * (t * t) + _SINE_COEFFICIENTS[k],
            cosine * (t * t) + _COSINE_COEFFICIENTS[k],
        )
    sine *= t
    return 2 * sine * cosine, 1 - 2 * sine * sine


@subroutine
def _weighted_sums(
    scaled_weights: Floats, across: Floats, along: Floats
) -> tuple[float, ...]:
    """Return max |wa|, Σ|w|, Σw², Σwa, Σwb, Σwa², Σwab and Σwb².

    Here w is the scaled weight, a is `across`, and b is `along`.
    """
    size = weight = weight_2 = a_1 = b_1 = aa = ab = bb = 0.0
    for i in range(len(scaled_weights)):
        a, b = scaled_weights[i] * across[i], scaled_weights[i] * along[i]
        weight, weight_2 = (
            weight + abs(scaled_weights[i]),
            weight_2 + scaled_weights[i] * scaled_weights[i],
        )
        a_1, b_1, size = a_1 + a, b_1 + b, max(size, abs(a))
        aa, ab, bb = aa + a * across[i], ab + a * along[i], bb + b * along[i]
    return size, weight, weight_2, a_1, b_1, aa, ab, bb


@subroutine
def _fill_directions(scale: float, five: tuple[Floats, ...]) -> None:
    """Overwrite the arrays `five` with the series of `combining.DIRECTIONS`.

    On entry, the last three arrays hold the scaled weights, `across` and `along`.
    `scale` multiplies `across`.
    """
    first, second, scaled_weights, across, along = five
    for i in range(len(scaled_weights)):
        a, b = scaled_weights[i] * across[i] * scale, scaled_weights[i] * along[i]
        first[i], second[i] = a, b
        scaled_weights[i], across[i], along[i] = a + b, a - b, a + 2 * b
