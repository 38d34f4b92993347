"""This compiled pass turns weighted samples or angles into the series of `linearised`.

Each loop does one thing, so that the compiler can vectorise those without a sum.
"""

import math

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined, subroutine

# These are the Taylor coefficients of sin(πt)/t and of cos(πt) in t², from the highest
# power down. For |t| ≤ ½ they are good to the last digit.
_SINE, _COSINE = (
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
    """Write each row's `Sums` to `packed`, and its five combinations to `series`.

    A period of 0 means that the samples are not angles. The sums of angles are in
    radians.
    """
    radians = 2 * math.pi / period if period else 1.0
    for row in range(len(samples)):
        x, w, out = samples[row], weights[row], series[row]
        lo, hi, before, after = n_cut[row], len(x), 0.0, 0.0
        while lo < hi and not _is_valid(x[lo], w[lo]):
            lo, before = lo + 1, before + (w[lo] != 0)
        while lo < hi and not _is_valid(x[hi - 1], w[hi - 1]):
            hi, after = hi - 1, after + (w[hi - 1] != 0)
        if lo == hi:
            after = before
        for k in range(len(out)):
            for i in range(lo):
                out[k, i] = np.nan
            for i in range(hi, len(x)):
                out[k, i] = np.nan
        x, w = x[lo:hi], w[lo:hi]
        five = out[0][lo:hi], out[1][lo:hi], out[2][lo:hi], out[3][lo:hi], out[4][lo:hi]

        centre, unit, lowest, highest, n_valid, between = _survey(x, w, period != 0)
        last_sample, n_steady = _steady_end(x, w)
        _, _, share, across, along = five
        _components(x, w, centre, unit, period, share, across, along)
        size, total, total_2, a_1, b_1, aa, ab, bb = _sums(share, across, along)
        if not math.isfinite(aa):  # The states then only count the samples.
            centre, size = np.nan, 0.0
            for i in range(len(x)):
                share[i] = across[i] = along[i] = 0.0
        _directions(1 / size if size > 0 else 0.0, five)

        scales = (
            radians * centre,
            size,
            unit,
            radians * lowest,
            radians * highest,
            last_sample,
        )
        counts = (n_steady, n_valid, total, total_2, before, between, after)
        for k, value in enumerate(scales + counts + (a_1, b_1, aa, ab, ab, bb)):
            packed[row, k] = value


@inlined
def _is_valid(x: float, w: float) -> bool:
    return (w != 0) & (x == x)


@subroutine
def _survey(x: Floats, w: Floats, circular: bool) -> tuple[float, ...]:
    """Return the centre, unit, lowest and highest angle, and valid and missing counts.

    The centre is the sample with the largest weight. It is near enough to the average,
    and equal samples differ from it by exactly zero. A weight of NaN counts as
    infinite.
    """
    n_valid = n_holes = n_lost = n_negative = 0
    for i in range(len(x)):
        n_valid += _is_valid(x[i], w[i])
        n_holes += (w[i] != 0) & (x[i] != x[i])
        n_lost += (w[i] != w[i]) & (x[i] == x[i])
        n_negative += w[i] < 0
    centre, unit, highest = 0.0, 0.0, -np.inf
    lowest = -np.inf if n_negative else np.inf
    for i in range(len(x)):
        if abs(w[i]) > unit and x[i] == x[i]:
            centre, unit = x[i], abs(w[i])
    for i in range(len(x) if circular else 0):
        if w[i] != 0:
            lowest = x[i] if x[i] < lowest else lowest
            highest = x[i] if x[i] > highest else highest
    unit = np.inf if n_lost else unit
    return centre, unit, lowest, highest, float(n_valid), float(n_holes)


@subroutine
def _steady_end(x: Floats, w: Floats) -> tuple[float, float]:
    """Return the last sample, and how many equal valid samples end with it."""
    last_sample, n_steady = x[-1] if len(x) else 0.0, 0.0
    for i in range(len(x) - 1, -1, -1):
        if _is_valid(x[i], w[i]):
            if x[i] != last_sample:
                break
            n_steady += 1
    return last_sample, n_steady


@subroutine
def _components(
    x: Floats,
    w: Floats,
    centre: float,
    unit: float,
    period: float,
    share: Floats,
    across: Floats,
    along: Floats,
) -> None:
    for i in range(len(x)):
        valid = _is_valid(x[i], w[i])
        share[i] = w[i] / unit if valid else 0.0
        across[i], along[i] = x[i] - centre if valid else 0.0, 1.0
    for i in range(len(x) if period else 0):
        across[i], along[i] = _sine_and_cosine(across[i] / period)


@inlined
def _sine_and_cosine(turns: float) -> tuple[float, float]:
    """Return the sine and cosine of an angle in turns, from those of half the angle.

    The library's functions take one number at a time, and so would not vectorise.
    """
    t = turns - np.rint(turns)
    sine = cosine = 0.0
    for k in range(len(_SINE)):
        sine, cosine = sine * (t * t) + _SINE[k], cosine * (t * t) + _COSINE[k]
    sine *= t
    return 2 * sine * cosine, 1 - 2 * sine * sine


@subroutine
def _sums(share: Floats, across: Floats, along: Floats) -> tuple[float, ...]:
    size = total = total_2 = a_1 = b_1 = aa = ab = bb = 0.0
    for i in range(len(share)):
        a, b = share[i] * across[i], share[i] * along[i]
        total, total_2 = total + abs(share[i]), total_2 + share[i] * share[i]
        a_1, b_1, size = a_1 + a, b_1 + b, max(size, abs(a))
        aa, ab, bb = aa + a * across[i], ab + a * along[i], bb + b * along[i]
    return size, total, total_2, a_1, b_1, aa, ab, bb


@subroutine
def _directions(scale: float, five: tuple[Floats, ...]) -> None:
    """Fill `five` with the `DIRECTIONS` of the components in its last three arrays."""
    first, second, share, across, along = five
    for i in range(len(share)):
        a, b = share[i] * across[i] * scale, share[i] * along[i]
        first[i], second[i] = a, b
        share[i], across[i], along[i] = a + b, a - b, a + 2 * b
