"""The default fit's tau_int for one series, slowly, as docs/method.md tells it.

It has matrices where the compiled fit has unrolled algebra, and exact curves where that
has tables. It leaves out the oscillators, which tests/spectra/modes checks.
"""

import numpy as np

from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.curves.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SHARE,
    SIZE,
    VALUE,
)
from xautocorr.spectra.traced import scoring


def mode(timescale, alternating=False):
    """A curve: its values at the rows, and last its tau_int."""

    def curve(size, is_level):
        power = mode_curves.power(size, timescale, alternating)
        naive = mode_curves.naive(size, timescale, alternating)
        limit = mode_curves.tau_int(timescale, alternating)
        return np.hstack([np.where(is_level, power, naive), limit])

    return curve


def averaged(timescale):
    loss = (np.sinh(1 / timescale) - 1 / timescale) / (np.cosh(1 / timescale) - 1)
    return lambda *rows: (mode(timescale)(*rows) - loss) / (1 - loss)


def white(size, is_level):
    return np.ones(len(size) + 1)


def edge(size, is_level):
    return np.append(np.where(is_level, 1, 1 / 3) / size, 0)


def mixture(timescales, weights):
    return lambda *rows: weights @ mode(np.array(timescales)[:, None])(*rows)


def power_law(scale, exponent):
    """Modes whose rates have a gamma distribution."""
    rates = np.exp2(np.arange(-21.0, 7))
    shares = rates**exponent * np.exp(-rates)
    return mixture(scale / rates, shares / shares.sum())


def window(width):
    lags = np.arange(1, width)

    def naive(size):
        return 1 + 2 * np.maximum(1 - lags / size[:, None], 0) @ (1 - lags / width)

    def curve(size, is_level):
        rows = np.where(is_level, 2 * naive(size) - naive(2 * size), naive(size))
        return np.append(rows, naive(np.array([np.inf])))

    return curve


GAPS = np.linspace(1.4, 6.4, 11)
# A family's name, its curves at a timescale, its first octave, and the levels that it
# may skip.
FAMILIES = [
    ("alternating", lambda t: [mode(t, True)], -2, 0),
    ("mode", lambda t: [mode(t), white], -2, np.inf),
    ("averaged", lambda t: [averaged(t), white], -2, 0),
    ("power_law", lambda t: [power_law(t / 4, 1.5), white], 1, 2),
    ("close_pair", lambda t: [mixture([t, t / 3], [0.5, 0.5])], 0, 0),
    ("window", lambda t: [window(2 * t)], 1, 0),
    *(
        (
            "pair",
            lambda t, gap=gap: [mode(t), mode(max(t / 2**gap, 1 / 8))],
            round(gap) - 2,
            0,
        )
        for gap in GAPS
    ),
]


def candidates(n_first, last_octave, constants):
    """(family, its curves, lowest level, octave, penalty)."""
    yield "white", lambda _: [white], 0, 0, constants.white
    for first in range(n_first):
        skipped = constants.per_level * first
        penalty = constants.plateau + skipped
        yield "plateau", lambda _: [white, edge], first, first, penalty
        for name, curves, fastest, skips in FAMILIES:
            step = constants.law_per_octave if "law" in name else constants.per_octave
            for octave in range(first + fastest, last_octave + 1):
                penalty = getattr(constants, name) + skipped + step * (octave - first)
                if first <= skips:
                    yield name, curves, first, octave, penalty


def correlations(rows):
    """Each row's noise is a part of that of the row before, plus some of its own."""
    matrix = np.eye(len(rows))
    for j in range(1, len(rows)):
        matrix[j, :j] = matrix[:j, j] = matrix[j - 1, :j] * rows[j, CORRELATION]
    return matrix


def deviations(ratio):
    return np.sign(ratio - 1) * np.sqrt(2 * np.maximum(ratio - 1 - np.log(ratio), 0))


def fit_one(rows, is_level, curves, first, octave, signed, allowed, constants):
    """Fisher scoring of (main weight, shift of the octave, companion's weight)."""
    kept = rows[:, SIZE] >= 2**first
    value, noise, size = (rows[kept, field] for field in (VALUE, NOISE, SIZE))
    precision = np.linalg.inv(correlations(rows)[kept][:, kept])

    def curves_at(shift):
        made = curves(2.0 ** (octave + shift))
        return np.array([curve(size, is_level[kept]) for curve in made])

    def model_and_slopes(weights, shift):
        at, slope = (
            curves_at(shift),
            (curves_at(shift + 1e-4) - curves_at(shift - 1e-4)) / 2e-4,
        )
        return weights @ at, np.column_stack([at[0], weights @ slope, *at[1:]])

    weights, shift, model = np.zeros(len(curves(1.0))), 0.0, rows[kept, GUESS]
    for step in range(scoring.N_STEPS):
        fitted, slopes = model_and_slopes(weights, shift)
        if step:
            model = np.maximum(fitted[:-1], model / scoring.MAX_FALL)
        design = slopes[:-1] / (model * noise)[:, None]
        target = (value + slopes[:-1, 1] * shift) / (model * noise)
        information = design.T @ precision @ design
        information[1, 1] += constants.octave_prior**-2
        pull = design.T @ precision @ target
        # From the last parameter to the first, each within its bounds.
        best = np.zeros(len(pull))
        bounds = [(-np.inf, np.inf), (-1, 1), (-np.inf if signed else 0, np.inf)]
        for k in reversed(range(len(pull))):
            rest = (pull - information @ best)[: k + 1]
            free = np.linalg.solve(information[: k + 1, : k + 1], rest)
            best[k] = np.clip(free[k], *bounds[k])
        squares = target @ precision @ target
        residual = squares - pull @ np.linalg.solve(information, pull)
        slack = (
            scoring.CURVATURE_SLACK * (best[1] - shift) ** 4
            if step
            else scoring.FIRST_SLACK
        )
        if residual - slack * squares > scoring.MAX_RESIDUAL_RATIO * (
            allowed + len(rows)
        ):
            return None
        weights, shift = np.delete(best, 1), best[1]

    model, slopes = model_and_slopes(weights, shift)
    if weights[0] <= 0 or (model[:-1] <= 0).any():
        return None
    z = deviations(value / model[:-1]) / noise
    deviance = z @ precision @ z + (shift / constants.octave_prior) ** 2

    # log tau_int less the logarithm of the variance, as a sum of the rows' noises.
    covariance, gradient = np.linalg.inv(information), slopes[-1] / model[-1]
    in_variance = rows[:, SHARE] * rows[:, NOISE]
    with_variance = design.T @ precision @ (correlations(rows) @ in_variance)[kept]
    variance = in_variance @ correlations(rows) @ in_variance
    variance += gradient @ covariance @ (gradient - 2 * with_variance)
    at_this_timescale = np.delete(np.delete(information, 1, 0), 1, 1)
    weight_error = np.linalg.inv(at_this_timescale)[0, 0] / weights[0] ** 2
    return deviance, model[-1], np.clip(variance, 0, 1), weight_error, octave + shift


def fit_all(rows, is_level, n_samples, length, constants):
    """(score, its term for the weight, log tau_int, its variance, octave, outside)."""
    n_first = min(is_level.sum(), len(rows) - 1)
    listed = candidates(n_first, int(np.log2(length)) + 1, constants)
    best = np.inf
    for name, curves, first, octave, penalty in sorted(listed, key=lambda c: c[-1]):
        signed, allowed = name == "plateau", best + constants.cutoff - penalty
        fit = fit_one(rows, is_level, curves, first, octave, signed, allowed, constants)
        if fit is None:
            continue
        deviance, tau_int, variance, weight_error, octave = fit
        tau_int /= 1 + tau_int / n_samples
        weight_error = constants.per_weight_error * np.log1p(weight_error)
        if name not in ("white", "plateau"):
            rare = np.log2(2**octave * constants.min_repeats / n_samples)
            penalty += constants.per_rare_octave * max(rare, 0)
        score = deviance + penalty + weight_error
        best = min(best, score)
        outside = max(1 - tau_int / mode_curves.tau_int(2**octave), 0)
        outside *= name not in ("white", "plateau", "alternating")
        yield score, weight_error, np.log(tau_int), variance, octave, outside


def average(fits, constants):
    """tau_int, the errors of its logarithm to each side, and the slowest timescale."""
    score, weight_error, log_tau, variance, octave, outside = np.transpose(list(fits))

    def weights(temperature):
        delta = np.minimum(score - score.min(), constants.cutoff)
        return np.maximum(
            np.exp(-delta / (2 * temperature))
            - np.exp(-constants.cutoff / (2 * temperature)),
            0,
        )

    weight, soft = weights(constants.temperature), weights(constants.soft_temperature)
    centre, octave = np.average([log_tau, octave], 1, weight)
    down, up = np.minimum(log_tau - centre, 0), np.maximum(log_tau - centre, 0)

    below = np.average(variance, weights=weight)
    below += constants.distance_below**2 * np.average(down**2, weights=soft)
    waived = np.minimum(weight_error, constants.cutoff / 2) / (
        2 * constants.soft_temperature
    )
    squares = variance + (constants.distance_above * up) ** 2
    above = np.average(squares, weights=soft * np.exp(waived))
    above *= (
        1 + constants.hidden_mode_allowance * np.average(outside, weights=weight)
    ) ** 2
    return np.exp(centre), np.sqrt(below), np.sqrt(above), 2**octave
