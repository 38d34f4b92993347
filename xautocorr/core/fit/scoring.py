"""The maximum-likelihood fit of one candidate to one series, by Fisher scoring.

The model of a row is x·shape + w·companion, at the timescale 2**(octave + d).
"""

import math

import numpy as np

from xautocorr.core.compiled import Floats, Integers, inlined, subroutine
from xautocorr.core.fit.candidates import COMPANION, FIRST, OCTAVE, SHAPE
from xautocorr.core.fit.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SHARE,
    SIZE,
    VALUE,
    deviation,
)
from xautocorr.core.fit.shapes import FIRST_OCTAVE, NODES_PER_OCTAVE, Shape

# Fields that `prepare` adds to a row, and the last model of it.
_FRESH, _LEAD, _MODEL = range(SIZE + 1, SIZE + 4)
N_FIELDS = _MODEL + 1

# How far a candidate's timescale may stray from its octave: the standard deviation of
# a Gaussian prior, wide enough for those of all octaves to add up to a flat one.
_STRAY = 0.55
# The first step leaves the timescale alone.
_STEPS = 4
# The penalty for pinning the timescale down, for each e-fold of its Fisher information.
_SHARPNESS = 1.5
# The residual of a linearised fit is rarely this many times its final deviance, plus
# this share of the target's square for a step of one octave.
_MARGIN, _CURVATURE = 4.0, 0.003
_NOTHING, _EDGE = int(Shape.NOTHING), int(Shape.EDGE)
_REJECTED = (np.inf, 1.0, 1.0, 0.0, 0.0)


@subroutine
def prepare(rows: Floats) -> float:
    """Fill in the added fields; return the squared relative error of the variance.

    tau_int is a ratio to the variance, which is a sum of the rows and so shares their
    noise. A row's `_LEAD` is its correlation with that sum up to itself, times the
    sum's error.
    """
    lead = squares = 0.0
    for j in range(len(rows)):
        rho, spread = rows[j, CORRELATION], rows[j, SHARE] * rows[j, NOISE]
        squares += spread * (spread + 2 * lead * rho)
        lead = lead * rho + spread
        rows[j, _LEAD] = lead
        rows[j, _FRESH] = 1 / math.sqrt(1 - rho * rho)
    return squares


@inlined
def _look_up(
    table: Floats, shape: int, position: float, column: int, order: int
) -> float:
    # Unsigned, because a signed index is checked for counting from the end.
    kind, node, place = np.uint64(shape), np.uint64(position), np.uint64(column)
    below: float = table[kind, node, place, order]
    above: float = table[kind, node + np.uint64(1), place, order]
    return below + (above - below) * (position - int(position))


@subroutine
def fit(
    rows: Floats,
    column: Integers,
    table: Floats,
    candidate: Floats,
    shared: float,
    allowed: float,
) -> tuple[float, float, float, float, float]:
    """The deviance, tau_int, its squared relative error, that of x, and the octave.

    `shared` is the result of `prepare`. A fit that cannot reach a deviance of
    `allowed` is abandoned, with an infinite one.
    """
    shape, companion = int(candidate[SHAPE]), int(candidate[COMPANION])
    first, octave = int(candidate[FIRST]), candidate[OCTAVE]
    lowest = rows[first, SIZE]
    x = w = d = 0.0
    position = (octave - FIRST_OCTAVE) * NODES_PER_OCTAVE
    for step in range(_STEPS):
        # a, b and c are the columns of x, d and w, and y is the target. Dividing by
        # the noise gives u; taking out the row before (p) makes rows independent.
        aa = ab = ac = bb = bc = cc = ay = by = cy = yy = 0.0
        pa = pb = pc = py = qa = qb = qc = 0.0
        for j in range(first, len(rows)):
            if rows[j, SIZE] < lowest:
                continue
            g = _look_up(table, shape, position, column[j], 0)
            h = _look_up(table, companion, position, column[j], 0)
            slope = x * _look_up(table, shape, position, column[j], 1)
            slope += w * _look_up(table, companion, position, column[j], 1)
            model = max(x * g + w * h, rows[j, _MODEL] / 5) if step else rows[j, GUESS]
            rows[j, _MODEL] = model
            r = 1 / (model * rows[j, NOISE])
            ua, ub, uc, uy = g * r, slope * r, h * r, (rows[j, VALUE] + slope * d) * r
            q = rows[j, SHARE] * rows[j, NOISE] if j > first else rows[j, _LEAD]
            qa, qb, qc = qa + q * ua, qb + q * ub, qc + q * uc
            rho, fresh = rows[j, CORRELATION], rows[j, _FRESH] if j > first else 1.0
            a, b = (ua - rho * pa) * fresh, (ub - rho * pb) * fresh
            c, y = (uc - rho * pc) * fresh, (uy - rho * py) * fresh
            pa, pb, pc, py = ua, ub, uc, uy
            aa, ab, ac = aa + a * a, ab + a * b, ac + a * c
            bb, bc, cc = bb + b * b, bc + b * c, cc + c * c
            ay, by, cy, yy = ay + a * y, by + b * y, cy + c * y, yy + y * y

        # The normal equations as L D Lᵀ, with D = (aa, bb, cc). An infinite cc holds
        # w at zero.
        l1, l2 = ab / aa, ac / aa
        bb, bc = max(bb - l1 * ab, 0.0) + 1 / _STRAY**2, bc - l1 * ac
        l3 = bc / bb
        beside_a = max(cc - l2 * ac, 1e-12 * cc) if companion != _NOTHING else np.inf
        cc = max(beside_a - l3 * bc, 1e-12 * cc)
        by -= l1 * ay
        cy -= l2 * ay + l3 * by
        w = cy / cc
        residual = yy - ay * ay / aa - by * by / bb - cy * w
        if companion != _EDGE:
            w = max(w, 0.0)
        moved, d = d, min(max(by / bb - l3 * w, -1.0), 1.0)
        curvature = _CURVATURE * yy * (d - moved) ** 4
        if step and residual > _MARGIN * (allowed + len(rows)) + curvature:
            return _REJECTED
        x = ay / aa - l1 * d - l2 * w
        if not math.isfinite(x):
            return _REJECTED
        position = (octave + d - FIRST_OCTAVE) * NODES_PER_OCTAVE
    if x <= 0:
        return _REJECTED

    deviance, before = (d / _STRAY) ** 2 + _SHARPNESS * math.log(bb * _STRAY**2), 0.0
    for j in range(first, len(rows)):
        if rows[j, SIZE] < lowest:
            continue
        model = x * _look_up(table, shape, position, column[j], 0)
        model += w * _look_up(table, companion, position, column[j], 0)
        if model <= 0:
            return _REJECTED
        z = deviation(rows[j, VALUE] / model) / rows[j, NOISE]
        fresh = rows[j, _FRESH] if j > first else 1.0
        deviance += ((z - rows[j, CORRELATION] * before) * fresh) ** 2
        before = z

    last = table.shape[2] - 1
    ta = _look_up(table, shape, position, last, 0)
    tc = _look_up(table, companion, position, last, 0)
    tb = x * _look_up(table, shape, position, last, 1)
    tb += w * _look_up(table, companion, position, last, 1)
    tau_int = x * ta + w * tc
    # t is the gradient of log tau_int, and q that of the logarithm of the variance.
    ta, tb, tc = ta / tau_int, tb / tau_int, tc / tau_int
    tb, qb = tb - l1 * ta, qb - l1 * qa
    tc, qc = tc - l2 * ta - l3 * tb, qc - l2 * qa - l3 * qb
    variance = shared + ta * (ta - 2 * qa) / aa + tb * (tb - 2 * qb) / bb
    variance += tc * (tc - 2 * qc) / cc
    doubt = (1 / aa + l2 * l2 / beside_a) / (x * x)
    return deviance, tau_int, max(variance, 0.0), doubt, octave + d
