"""Find where the transient at the start of a chain ends, and so how much to cut.

The chain is summarised by the count, mean and squared deviations of its *segments*,
which are consecutive ranges that get longer along the chain. The rest of the chain from
each segment on is regressed on decays exp(−t/T), one timescale T at a time. A decay's
*significance* is its amplitude over its standard error, with the noise measured in the
second half of the chain.

The visible transient lasts until the first segment from which no decay is significant.
The remainder is too weak to see but still biases the average, so the cut comes one
timescale later.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning.merging import pool_moments

# There are this many segments between any power of 2 and the next. The second half of
# any chain has about as many.
_SEGMENTS_PER_OCTAVE = 32
# A chain has a transient if a decay from its first segment has this significance.
_DETECTION_SIGNIFICANCE = 2.75
# A detected transient lasts as long as some decay keeps this significance.
_PERSISTENCE_SIGNIFICANCE = 1.5
# The start of the regression moves along the chain while some decay exceeds this
# significance. The best decay from the last such start gives the transient's timescale.
# A decay that is over twice as slow as that prolongs the transient only if it exceeds
# `_DETECTION_SIGNIFICANCE`, or noise would carry the cut far beyond the transient.
_TIMESCALE_SIGNIFICANCE = 5.0
# The cut comes this many timescales after the visible end of the transient. For a decay
# with the significance z, a cut of ln(2z) timescales minimises the squared error of the
# average; that is about 1 at `_PERSISTENCE_SIGNIFICANCE`.
_MARGIN_TIMESCALES = 1.0
# Decays are tried up to a timescale of this share of the remaining samples. A slower
# one could not be cut off.
_MAX_TIMESCALE_SHARE = 1 / 4
# With this many replicas or more, the scatter between them also measures the noise.
_MIN_REPLICAS_FOR_SCATTER = 8


def edges(length: int) -> Integers:
    """Return the edges of the segments. A shorter chain's segments are a prefix."""
    starts, position = [], 0
    while position < max(length, 1):
        starts.append(position)
        position += 1 << max(
            position.bit_length() - _SEGMENTS_PER_OCTAVE.bit_length(), 0
        )
    return np.array([*starts, max(length, 1)])


def cuts(moments: Floats, edges: Integers) -> Integers:
    """Return the number of samples to cut from each chain, as (series, replica).

    `moments` has the shape (series, replica, part, segment, 3); see
    `log_binning/segments.py`. The sum of the replicas is searched too, as it can reveal
    a transient that is too weak in each. Every replica is cut at least as far as that
    sum.
    """
    count, mean, squares = np.moveaxis(moments, -1, 0)
    n_remaining = np.cumsum(count[..., ::-1], axis=-1)[..., ::-1]
    is_late = (n_remaining - count < n_remaining[..., :1] / 2) & (count > 0)
    timescales = 0.5 * 2.0 ** np.arange(int(edges[-1]).bit_length() + 1)
    with np.errstate(all="ignore"):
        n_late, late_mean, late_squares = pool_moments(
            count * is_late, mean, np.where(is_late, squares, 0), -1
        )
        offset = np.where(count > 0, mean - late_mean[..., None], 0.0)
        noise = _noise(count * is_late, offset, n_late, late_squares, timescales)
        match, norm = _match(count, offset, n_remaining, np.diff(edges), timescales)
        match_variance = norm * noise
        has_samples = count[:, :, 0] > 0
        n_replicas = np.maximum(has_samples.any(-1).sum(1), 1)[:, None]
        cut = _transient_end(
            match, match_variance, has_samples, edges, timescales, n_replicas
        )
        if count.shape[1] > 1:
            summed_match = match.sum(1, keepdims=True)
            n = n_replicas[..., None, None, None]
            scatter = (match**2).sum(1, keepdims=True) - summed_match**2 / n
            match_variance = np.fmax(
                match_variance.sum(1, keepdims=True),
                scatter * (n >= _MIN_REPLICAS_FOR_SCATTER),
            )
            any_has_samples = has_samples.any(1, keepdims=True)
            cut = np.maximum(
                cut,
                _transient_end(
                    summed_match, match_variance, any_has_samples, edges, timescales, 1
                ),
            )
    halfway = edges[is_late[:, :, 0].argmax(-1)]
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
    """Return the variance that noise gives a `_match`, over the decay's squared norm.

    The shape is (series, 1, part, 1, timescale). The noise is modelled as the AR(1)
    chain with the variance and tau_int of these segments. That is conservative: any mix
    of modes with the same tau_int would give a smaller variance.
    """
    scaled_offsets = np.where(count > 0, np.sqrt(count) * offset, 0.0)
    sum_of_squares = (scaled_offsets**2).sum((1, -1))
    dof = np.maximum((count > 0).sum(-1) - 1, 0).sum(1)
    lag_1_correlation = np.clip(
        (scaled_offsets[..., 1:] * scaled_offsets[..., :-1]).sum((1, -1))
        / sum_of_squares,
        0,
        1,
    )
    variance = squares.sum(1) / np.maximum(n_samples - 1, 0).sum(1)
    tau_int = np.fmax(
        sum_of_squares
        / dof
        / variance
        * (1 + lag_1_correlation)
        / (1 - lag_1_correlation),
        1,
    )
    joint_decay = np.multiply.outer(1 - 2 / (tau_int + 1), np.exp(-1 / timescales))
    noise: Floats = variance[..., None] * (1 + joint_decay) / (1 - joint_decay)
    return noise[:, None, :, None]


def _match(
    count: Floats,
    offset: Floats,
    n_remaining: Floats,
    sizes: Integers,
    timescales: Floats,
) -> tuple[Floats, Floats]:
    """Return the match of the chain with each decay, and that decay's squared norm.

    The *match* is the scalar product of the chain and the decay, taken from a segment
    to the end, after subtracting the mean of each. The regression amplitude is match /
    norm. Both results have the shape (..., segment, timescale).
    """
    decay = np.exp(-sizes[:, None] / timescales)
    segment_mean_decay = (1 - decay) / (sizes[:, None] * -np.expm1(-1 / timescales))

    def decayed_sums(values: Floats, power: int) -> Floats:
        sums, factors = values[..., None] * segment_mean_decay**power, decay**power
        for k in reversed(range(len(sizes) - 1)):
            sums[..., k, :] += factors[k] * sums[..., k + 1, :]
        return np.asarray(sums)

    sums = count * offset
    remaining_mean = np.cumsum(sums[..., ::-1], axis=-1)[..., ::-1] / n_remaining
    area = decayed_sums(count, 1)
    match = decayed_sums(sums, 1) - area * remaining_mean[..., None]
    norm = decayed_sums(count, 2) - area**2 / n_remaining[..., None]
    is_usable = (timescales <= _MAX_TIMESCALE_SHARE * n_remaining[..., None]) & (
        count > 0
    )[..., None]
    # The mean of a segment cannot resolve a decay that is much shorter than the
    # segment.
    is_usable &= timescales >= sizes[:, None] / 2
    return np.where(is_usable, match, 0.0), np.where(is_usable, norm, 0.0)


def _transient_end(
    match: Floats,
    match_variance: Floats,
    has_samples: np.typing.NDArray[np.bool_],
    edges: Integers,
    timescales: Floats,
    n_tests: Integers | int,
) -> Floats:
    """Return the cuts (series, replica), which are 0 where there is no transient.

    `match_variance` is the variance that noise gives each `match`. The threshold for
    detection rises with `n_tests`, the number of chains that are searched.
    """
    squared_score = np.nan_to_num(match**2 / match_variance).max(2)
    first_segment = has_samples.argmax(-1)[..., None]
    score_at_start = np.take_along_axis(squared_score.max(-1), first_segment, -1)[
        ..., 0
    ]
    is_clear = np.logical_and.accumulate(
        ~has_samples | (squared_score.max(-1) > _TIMESCALE_SIGNIFICANCE**2), axis=-1
    )
    last_segment = np.where(
        has_samples & is_clear, np.arange(len(edges) - 1), first_segment
    ).max(-1)
    timescale_index = np.take_along_axis(
        squared_score.argmax(-1), last_segment[..., None], -1
    )[..., None]
    is_slower = np.arange(len(timescales)) > timescale_index + 1
    squared_score[is_slower & (squared_score <= _DETECTION_SIGNIFICANCE**2)] = 0.0
    best_score = squared_score.max(-1)
    has_ended = np.logical_or.accumulate(
        has_samples & (best_score <= _PERSISTENCE_SIGNIFICANCE**2), axis=-1
    )
    last_segment = np.where(has_samples & ~has_ended, np.arange(len(edges) - 1), 0).max(
        -1
    )
    timescale = timescales[timescale_index[..., 0, 0]]
    cut = edges[last_segment + 1] + np.floor(_MARGIN_TIMESCALES * timescale)
    return np.where(
        score_at_start > _DETECTION_SIGNIFICANCE**2 + 2 * np.log(n_tests), cut, 0.0
    )
