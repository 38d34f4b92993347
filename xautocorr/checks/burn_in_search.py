"""Find where the transient at the start of a chain ends.

The chain is known by the moments of its *segments*, which are consecutive ranges that
grow with their position. From each segment on, the chain is matched against decays
exp(−t/T) of every timescale. The transient lasts until the first segment from which no
decay stands out of the noise. What is left of it then is too weak to see but still
biases the average, so the cut comes one timescale later. The noise is measured in the
second half of the chain.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning.merging import pool_moments

# Each octave of positions has this many segments. The second half of any chain has
# about as many.
_PER_OCTAVE = 32
# A decay must stand out by the first number of standard deviations for there to be a
# transient. The transient lasts while one stands out by the second.
_DETECTED, _PERSISTS = 2.75, 1.5
# A decay that stands out by this many standard deviations shows its timescale. A decay
# over twice as slow has to be detected anew, or noise would carry the cut far beyond
# the transient.
_CLEAR = 5.0
# The cut comes this many timescales after the visible end of the transient. For a decay
# that stands out by z, the squared error of the average is least after ln(2z)
# timescales.
_MARGIN = 1.0
# A slower decay than this share of the chain cannot be cut from it.
_SLOWEST = 1 / 4
# From this many replicas on, their scatter is a usable measure of the noise.
_MANY = 8


def edges(length: int) -> Integers:
    """Return the edges of the segments. A shorter chain's segments are a prefix."""
    starts, position = [], 0
    while position < max(length, 1):
        starts.append(position)
        position += 1 << max(position.bit_length() - _PER_OCTAVE.bit_length(), 0)
    return np.array([*starts, max(length, 1)])


def cuts(moments: Floats, edges: Integers) -> Integers:
    """Return the number of samples to cut from each chain, as (series, replica).

    `moments` has the shape (series, replica, part, segment, 3). Replicas also lose a
    transient that only their sum reveals.
    """
    count, mean, squares = np.moveaxis(moments, -1, 0)
    remaining = np.cumsum(count[..., ::-1], axis=-1)[..., ::-1]
    late = (remaining - count < remaining[..., :1] / 2) & (count > 0)
    timescales = 0.5 * 2.0 ** np.arange(int(edges[-1]).bit_length() + 1)
    with np.errstate(all="ignore"):
        n_late, late_mean, late_squares = pool_moments(
            count * late, mean, np.where(late, squares, 0), -1
        )
        offset = np.where(count > 0, mean - late_mean[..., None], 0.0)
        noise = _noise(count * late, offset, n_late, late_squares, timescales)
        match, norm = _match(count, offset, remaining, np.diff(edges), timescales)
        spread = norm * noise
        searched = count[:, :, 0] > 0
        n_replicas = np.maximum(searched.any(-1).sum(1), 1)[:, None]
        cut = _end(match, spread, searched, edges, timescales, n_replicas)
        if count.shape[1] > 1:
            total = match.sum(1, keepdims=True)
            n = n_replicas[..., None, None, None]
            scatter = (match**2).sum(1, keepdims=True) - total**2 / n
            spread = np.fmax(spread.sum(1, keepdims=True), scatter * (n >= _MANY))
            anywhere = searched.any(1, keepdims=True)
            cut = np.maximum(cut, _end(total, spread, anywhere, edges, timescales, 1))
    halfway = edges[late[:, :, 0].argmax(-1)]
    # If the second half is constant, as with unwritten zeros, a cut would remove all
    # the samples that vary. So none is made.
    late_varies = (late_squares != 0).any(2)
    return np.asarray(np.minimum(cut, halfway) * late_varies, dtype=np.int64)


def _noise(
    count: Floats,
    offset: Floats,
    n_samples: Floats,
    squares: Floats,
    timescales: Floats,
) -> Floats:
    """Return the variance of a decay's match, over the squared norm of that decay.

    The shape is (series, 1, part, 1, timescale). The value is that of the AR(1) chain
    with the variance and tau_int of these segments. Any mix of decays with the same
    tau_int has less.
    """
    scaled = np.where(count > 0, np.sqrt(count) * offset, 0.0)
    power = (scaled**2).sum((1, -1))
    dof = np.maximum((count > 0).sum(-1) - 1, 0).sum(1)
    neighbours = np.clip(
        (scaled[..., 1:] * scaled[..., :-1]).sum((1, -1)) / power, 0, 1
    )
    variance = squares.sum(1) / np.maximum(n_samples - 1, 0).sum(1)
    tau_int = np.fmax(power / dof / variance * (1 + neighbours) / (1 - neighbours), 1)
    damped = np.multiply.outer(1 - 2 / (tau_int + 1), np.exp(-1 / timescales))
    noise: Floats = variance[..., None] * (1 + damped) / (1 - damped)
    return noise[:, None, :, None]


def _match(
    count: Floats,
    offset: Floats,
    remaining: Floats,
    sizes: Integers,
    timescales: Floats,
) -> tuple[Floats, Floats]:
    """Return the match of the chain with each decay, and that decay's squared norm.

    The match is their overlap from a segment on, after both have lost their means. Both
    results have the shape (..., segment, timescale).
    """
    decay = np.exp(-sizes[:, None] / timescales)
    height = (1 - decay) / (sizes[:, None] * -np.expm1(-1 / timescales))

    def onwards(values: Floats, power: int) -> Floats:
        sums, factors = values[..., None] * height**power, decay**power
        for k in reversed(range(len(sizes) - 1)):
            sums[..., k, :] += factors[k] * sums[..., k + 1, :]
        return np.asarray(sums)

    sums = count * offset
    remaining_mean = np.cumsum(sums[..., ::-1], axis=-1)[..., ::-1] / remaining
    area = onwards(count, 1)
    match = onwards(sums, 1) - area * remaining_mean[..., None]
    norm = onwards(count, 2) - area**2 / remaining[..., None]
    usable = (timescales <= _SLOWEST * remaining[..., None]) & (count > 0)[..., None]
    usable &= timescales >= sizes[:, None] / 2  # A segment hides a faster decay.
    return np.where(usable, match, 0.0), np.where(usable, norm, 0.0)


def _end(
    match: Floats,
    spread: Floats,
    searched: np.typing.NDArray[np.bool_],
    edges: Integers,
    timescales: Floats,
    n_tests: Integers | int,
) -> Floats:
    """Return the cuts (series, replica), which are 0 where there is no transient.

    `spread` is the variance that noise gives each `match`.
    """
    score = np.nan_to_num(match**2 / spread).max(2)
    first_segment = searched.argmax(-1)[..., None]
    opening = np.take_along_axis(score.max(-1), first_segment, -1)[..., 0]
    clear = np.logical_and.accumulate(~searched | (score.max(-1) > _CLEAR**2), axis=-1)
    last_segment = np.where(
        searched & clear, np.arange(len(edges) - 1), first_segment
    ).max(-1)
    timescale_index = np.take_along_axis(score.argmax(-1), last_segment[..., None], -1)[
        ..., None
    ]
    slower = np.arange(len(timescales)) > timescale_index + 1
    score[slower & (score <= _DETECTED**2)] = 0.0
    best = score.max(-1)
    has_ended = np.logical_or.accumulate(searched & (best <= _PERSISTS**2), axis=-1)
    last_segment = np.where(searched & ~has_ended, np.arange(len(edges) - 1), 0).max(-1)
    decay = timescales[timescale_index[..., 0, 0]]
    cut = edges[last_segment + 1] + np.floor(_MARGIN * decay)
    return np.where(opening > _DETECTED**2 + 2 * np.log(n_tests), cut, 0.0)
