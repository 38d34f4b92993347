"""Fit every candidate to each series, and average their values of tau_int."""

import math

import numpy as np

from xautocorr.core.candidates import COMPANION, FIRST, NODE, OCTAVE, PENALTY, SHAPE
from xautocorr.core.compiled import Floats, Integers, compiled, subroutine
from xautocorr.core.observations import Observations
from xautocorr.core.shapes import NODES_PER_OCTAVE, Shape

# A candidate's weight is exp(−score / 2T). No candidate is exactly true, and softer
# weights than the likelihood's own (T = 1) gave a smaller error.
TEMPERATURE = 2.0
# A candidate this far behind the best has no weight; e^−10 is taken off all the others.
_HOPELESS = 20 * TEMPERATURE
# How far a candidate's timescale may stray from its octave: the standard deviation of
# a Gaussian prior, wide enough for those of all octaves to add up to a flat one.
_STRAY = 0.55
# Steps of Fisher scoring; the first leaves the timescale alone.
_STEPS = 4
# Estimates are weighted by tau_int^−_CAUTION, because a relative error is unbounded
# above and not below.
_CAUTION = 0.5
_NOTHING, _EDGE = int(Shape.NOTHING), int(Shape.EDGE)


def average(
    seen: Observations,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
) -> tuple[Floats, Floats, Floats]:
    """tau_int, the standard deviation of its logarithm, and the slowest timescale."""
    results = np.empty((len(n_samples), 3))
    rows = np.stack(seen[:-1], axis=-1)
    _average_each(rows, seen.column, table, candidates, n_samples, length, results)
    return np.exp(results[:, 0]), results[:, 1], np.exp2(results[:, 2])


_VALUE, _NOISE, _CORRELATION, _GUESS, _SHARE, _SIZE, _LEAD, _MODEL = range(8)


@compiled
def _average_each(
    rows: Floats,
    columns: Integers,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
    results: Floats,
) -> None:
    work = np.empty((rows.shape[1], 8))
    column = np.empty(rows.shape[1], np.int64)
    fits = np.empty((len(candidates), 4))
    for series in range(len(rows)):
        n_rows, n_levels, carried, own = 0, 0, 0.0, 0.0
        for row in range(rows.shape[1]):
            if rows[series, row, _NOISE] < np.inf:
                for field in range(6):
                    work[n_rows, field] = rows[series, row, field]
                column[n_rows] = columns[series, row]
                spread = work[n_rows, _SHARE] * work[n_rows, _NOISE]
                carried *= work[n_rows, _CORRELATION]
                own += spread * (spread + 2 * carried)
                carried += spread
                work[n_rows, _LEAD] = carried
                if column[n_rows] == n_levels and work[n_rows, _SIZE] == 2.0**n_levels:
                    n_levels += 1
                n_rows += 1

        best, n_fits = np.inf, 0
        slowest = math.log2(length[series]) + 1
        for index in range(len(candidates)):
            candidate = candidates[index]
            first = int(candidate[FIRST])
            if candidate[PENALTY] > best + _HOPELESS:
                break
            if (
                index > 0
                and candidate[SHAPE] + candidate[COMPANION] > 1
                and (
                    first >= n_levels
                    or n_rows - first < 2
                    or candidate[OCTAVE] > slowest
                )
            ):
                continue
            score, limit, variance, shift = _fit(
                work, column, n_rows, own, table, candidate
            )
            score += candidate[PENALTY]
            if score < best + _HOPELESS:
                best = min(best, score)
                fits[n_fits, 0] = score
                fits[n_fits, 1] = math.log(limit / (1 + limit / n_samples[series]))
                fits[n_fits, 2] = min(variance, 1.0)
                fits[n_fits, 3] = candidate[OCTAVE] + shift
                n_fits += 1

        total = cautious = centre = octave = 0.0
        for index in range(n_fits):
            weight = math.exp((best - fits[index, 0]) / (2 * TEMPERATURE))
            weight = max(weight - math.exp(-_HOPELESS / (2 * TEMPERATURE)), 0.0)
            fits[index, 0] = weight
            total += weight
            octave += weight * fits[index, 3]
            weight *= math.exp(-_CAUTION * fits[index, 1])
            cautious += weight
            centre += weight * fits[index, 1]
        centre /= cautious
        squares = 0.0
        for index in range(n_fits):
            squares += fits[index, 0] * (
                fits[index, 2] + (fits[index, 1] - centre) ** 2
            )
        results[series, 0] = centre
        results[series, 1] = math.sqrt(squares / total)
        results[series, 2] = octave / total


@subroutine
def _fit(
    work: Floats,
    column: Integers,
    n_rows: int,
    own: float,
    table: Floats,
    candidate: Floats,
) -> tuple[float, float, float, float]:
    shape, companion = int(candidate[SHAPE]), int(candidate[COMPANION])
    first, centre = int(candidate[FIRST]), candidate[NODE]
    lowest = work[first, _SIZE]
    x = w = d = 0.0
    for step in range(_STEPS):
        position = centre + d * NODES_PER_OCTAVE
        i = int(position)
        f = position - i
        aa = ab = ac = bb = bc = cc = ay = by = cy = 0.0
        pa = pb = pc = py = qa = qb = qc = 0.0
        for j in range(first, n_rows):
            if work[j, _SIZE] < lowest:
                continue
            k = column[j]
            g = table[shape, i, k, 0] * (1 - f) + table[shape, i + 1, k, 0] * f
            h = table[companion, i, k, 0] * (1 - f) + table[companion, i + 1, k, 0] * f
            dg = x * (table[shape, i, k, 1] * (1 - f) + table[shape, i + 1, k, 1] * f)
            m = max(x * g + w * h, 0.2 * work[j, _MODEL]) if step else work[j, _GUESS]
            work[j, _MODEL] = m
            r = 1 / (m * work[j, _NOISE])
            rho = work[j, _CORRELATION] if j > first else 0.0
            n = 1 / math.sqrt(1 - rho * rho)
            ua, ub, uc, uy = g * r, dg * r, h * r, (work[j, _VALUE] + dg * d) * r
            q = work[j, _SHARE] * work[j, _NOISE] if j > first else work[j, _LEAD]
            qa += q * ua
            qb += q * ub
            qc += q * uc
            a, b = (ua - rho * pa) * n, (ub - rho * pb) * n
            c, y = (uc - rho * pc) * n, (uy - rho * py) * n
            pa, pb, pc, py = ua, ub, uc, uy
            aa += a * a
            ab += a * b
            ac += a * c
            bb += b * b
            bc += b * c
            cc += c * c
            ay += a * y
            by += b * y
            cy += c * y
        l1, l2 = ab / aa, ac / aa
        bb = max(bb - l1 * ab, 0.0) + 1 / _STRAY**2
        bc -= l1 * ac
        l3 = bc / bb
        c0 = max(cc - l2 * ac, 1e-12 * cc) if companion != _NOTHING else np.inf
        cc = max(c0 - l3 * bc, 1e-12 * cc)
        by -= l1 * ay
        w = (cy - l2 * ay - l3 * by) / cc
        if companion != _EDGE:
            w = max(w, 0.0)
        d = min(max(by / bb - l3 * w, -1.0), 1.0)
        x = ay / aa - l1 * d - l2 * w
    if not x > 0:
        return np.inf, 1.0, 1.0, 0.0
    position = centre + d * NODES_PER_OCTAVE
    i = int(position)
    f = position - i
    deviance = before = 0.0
    for j in range(first, n_rows):
        if work[j, _SIZE] < lowest:
            continue
        k = column[j]
        g = table[shape, i, k, 0] * (1 - f) + table[shape, i + 1, k, 0] * f
        h = table[companion, i, k, 0] * (1 - f) + table[companion, i + 1, k, 0] * f
        u = work[j, _VALUE] / (x * g + w * h)
        if not u > 0:
            return np.inf, 1.0, 1.0, 0.0
        z = math.copysign(math.sqrt(2 * max(u - 1 - math.log(u), 0.0)), u - 1)
        z /= work[j, _NOISE]
        rho = work[j, _CORRELATION] if j > first else 0.0
        deviance += (z - rho * before) ** 2 / (1 - rho * rho)
        before = z
    k = table.shape[2] - 1
    ta = table[shape, i, k, 0] * (1 - f) + table[shape, i + 1, k, 0] * f
    tc = table[companion, i, k, 0] * (1 - f) + table[companion, i + 1, k, 0] * f
    tb = x * (table[shape, i, k, 1] * (1 - f) + table[shape, i + 1, k, 1] * f)
    limit = x * ta + w * tc
    ta, tb, tc = ta / limit, tb / limit, tc / limit
    tb -= l1 * ta
    tc -= l2 * ta + l3 * tb
    qb -= l1 * qa
    qc -= l2 * qa + l3 * qb
    variance = own + ta * (ta - 2 * qa) / aa + tb * (tb - 2 * qb) / bb
    variance += tc * (tc - 2 * qc) / cc
    doubt = (1 / aa + l2 * l2 / c0) / (x * x)
    score = (
        deviance
        + (d / _STRAY) ** 2
        + 6 * math.log1p(doubt)
        + 0.6 * math.log(bb * _STRAY**2)
    )
    return score, limit, max(variance, 0.0), d
