"""From the sums of weighted samples or angles to states that the usual fit can take."""

import numpy as np

from xautocorr.core.compiled import Floats
from xautocorr.core.states import layout as st
from xautocorr.core.states.combining import combination
from xautocorr.core.states.linearised import centred, unpack
from xautocorr.core.status import Status

# What follows the two states of each chain. It is the same for all replicas.
FIELDS = ("average", "variance", "n_samples", "status")
# Samples that the weights must spread over, by Kish's count (Σw)²/Σw². With fewer, the
# average lies so close to the heaviest that they no longer show in its error.
_MIN_CARRIERS = 50


def linearise(
    packed: Floats, pooled: tuple[int, ...], period: float | None, skipna: bool
) -> Floats:
    """Sums (..., part, field), with replicas along the axes `pooled`, as three blocks.

    Those are the state of the linearised series, whose average has the wanted error;
    the state of w·along, whose average must be clear of zero; and `FIELDS`.
    """
    front = tuple(range(len(pooled)))
    moved = np.moveaxis(packed, pooled, front)
    n_replicas = int(np.prod(moved.shape[: len(pooled)]))
    rows = moved.reshape(n_replicas, *moved.shape[len(pooled) :])
    n_fields = 2 * unpack(rows).five.shape[-1] + len(FIELDS)
    if rows.size == 0:
        return np.zeros((*packed.shape[:-1], n_fields))
    with np.errstate(all="ignore"):
        result = _linearise(rows, period, skipna)
    return np.moveaxis(result.reshape(*moved.shape[:-1], n_fields), front, pooled)


def _linearise(packed: Floats, period: float | None, skipna: bool) -> Floats:
    sums = centred(unpack(packed), period is not None)
    header = sums.five[..., 0, :]
    span = header[..., st.END] - header[..., st.FIRST]
    n_valid, weight, along = (
        x.sum(0) for x in (sums.n_valid, sums.weight, sums.first[..., 1])
    )
    radian = 1.0 if period is None else period / (2 * np.pi)
    scale = np.where(n_valid > 0, radian * sums.size * span.sum(0) / along, 0.0)
    states = [combination(sums.five, scale, 0 * scale), sums.five[..., 1, :].copy()]
    kept = header[..., st.STOP] - header[..., st.START] - header[..., st.DISCARDED]
    run = np.where(sums.n_steady == sums.n_valid, span, sums.n_steady)
    for state in states:
        state[..., st.STEADY] = header[..., st.END] - run
        state[..., st.MISSING] = kept - sums.n_valid

    average = np.where(n_valid > 0, sums.centre[0], np.nan)
    if period is not None:  # Of the equivalent angles, take one among the samples.
        middle = (sums.lowest.min(0) + sums.highest.max(0)) / 2
        average += 2 * np.pi * np.round((middle - average) / (2 * np.pi))
    squares = sums.second[..., 0, 0].sum(0) * weight * (radian / along) ** 2
    carriers = weight**2 / sums.weight_2.sum(0)
    status = (
        Status.GAPS.value * (sums.holes[..., 1].sum(0) > 0)
        | Status.NON_FINITE.value * ((not skipna) & (sums.holes.sum((0, -1)) > 0))
        | Status.HEAVY_TAILS.value * (carriers < np.minimum(_MIN_CARRIERS, n_valid / 4))
    )
    variance = squares * n_valid / (n_valid - 1)
    fields = np.stack([radian * average, variance, n_valid, status], -1)
    shared = np.broadcast_to(fields, (*span.shape, len(FIELDS)))
    return np.concatenate([*states, shared], axis=-1)
