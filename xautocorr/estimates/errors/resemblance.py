"""Measure the correlation of series of bins, to tell if they come from one run.

Series differ in length and in bin size, so each is first copied to a *canvas*: an array
of a fixed size, in which many pairs can be compared at once. Its elements are *cells*,
each the sum of the series over an equal range of steps. A canvas is divided into equal
*slots*, one for each replica, and the cell with the index i goes to position i modulo
the slot's length.

Each canvas is whitened (its power spectrum is flattened), because slow or oscillating
series of different runs often look alike by chance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from xautocorr.compiling.compiled import Floats, Integers

# For whitening, the power spectrum is smoothed over this many adjacent frequencies.
_N_SMOOTHED_FREQUENCIES = 9
# Whitened cells are clipped at this many standard deviations, so that a single spike
# cannot dominate a correlation.
_CLIP_IN_SIGMAS = 1.5
# Pairs are compared in batches of this many cells, to limit the memory.
_CELLS_PER_BATCH = 2**19


class Track(NamedTuple):
    """Series whose bins have the same edges, on an axis of steps or of their labels."""

    series: Floats
    """The shape is (series, replica, bin)."""
    start: float
    """The position on that axis at which the first bin begins."""
    width: float
    """The width of a bin."""
    chains: Integers
    """An index for each replica, which chooses its slot. Replicas of two tracks are
    compared if they have the same index."""

    def by_replica(self) -> "Track":
        """Treat each replica as a series of its own."""
        series = self.series.reshape(-1, 1, self.series.shape[-1])
        return self._replace(series=series, chains=np.zeros(1, np.int64))


class Pairs(NamedTuple):
    """The pairs of series to compare. The axis *side* counts the two of a pair."""

    track: Integers
    """The index of each series' track, of shape (side, pair)."""
    series: Integers
    """The index of each series within its track, of shape (side, pair)."""
    n_chains: Integers
    """For each pair, how many replicas to keep apart, in separate slots. Replicas that
    share a slot are summed, so 1 sums them all."""
    strides: Floats | None = None
    """The thinning to test for, of shape (side, pair). A series with the stride k is
    taken to hold every k-th step of a run, so its axis of steps is stretched k times
    before the comparison. If strides are given, every lag is tried too."""


class Products(NamedTuple):
    """For each pair of canvases a and b, `total` = Σ ab and `squares` = Σ (ab)²."""

    total: Floats
    squares: Floats
    lag: Integers | int = 0

    def score(self) -> Floats:
        """Return Σ ab / √Σ (ab)², which is about standard normal for independent runs.

        The scale comes from the products themselves, so a few large products cannot
        give a high score.
        """
        return self.total / np.sqrt(np.where(self.squares > 0, self.squares, 1))


def compare(tracks: Sequence[Track], pairs: Pairs, size: int) -> Products:
    """Correlate the canvases of each pair, which have `size` cells.

    Without `pairs.strides`, the lag is 0. With them, it is searched for: the
    correlations at the lags k and k + 1 are added, since the true lag is not a whole
    number of cells, and the k with the largest absolute sum is taken. The returned
    `lag` is k modulo the length of a slot, but 0 for k = −1, which includes the lag 0.
    """
    searches_lags = pairs.strides is not None
    n_slots = 2 ** np.ceil(np.log2(np.minimum(pairs.n_chains, size // 8))).astype(int)
    canvases, (left, right) = _canvases(tracks, pairs, n_slots, size)
    spectra = fft.rfft(canvases) if searches_lags else canvases
    (total, squares), lag = np.zeros((2, len(left))), np.zeros(len(left), np.int64)
    for start in range(0, len(left), batch_size := _CELLS_PER_BATCH // size):
        batch = slice(start, start + batch_size)
        left_cells, right_cells = canvases[left[batch]], canvases[right[batch]]
        if searches_lags:
            cross_correlation = fft.irfft(
                spectra[right[batch]] * spectra[left[batch]].conj(), size
            )
            best_lag = np.abs(
                cross_correlation + np.roll(cross_correlation, -1, axis=1)
            ).argmax(1)
            repeated_cells = np.tile(right_cells + np.roll(right_cells, -1, axis=1), 2)
            cells_by_lag = np.lib.stride_tricks.sliding_window_view(
                repeated_cells, size, axis=1
            )
            right_cells = cells_by_lag[np.arange(len(best_lag)), best_lag]
            lag[batch] = np.maximum((best_lag + 1) % (size // n_slots[batch]) - 1, 0)
        products = left_cells * right_cells
        total[batch] = products.sum(1)
        squares[batch] = np.einsum("pc,pc->p", products, products)
    return Products(total, squares, lag)


def _canvases(
    tracks: Sequence[Track], pairs: Pairs, n_slots: Integers, size: int
) -> tuple[NDArray[np.float32], Integers]:
    """Build each canvas that the pairs need, once.

    Returns the canvases (canvas, cell), and each pair's indices in them (side, pair).
    """
    strides = 1.0 if pairs.strides is None else pairs.strides
    bin_width = np.array([track.width for track in tracks])[pairs.track] * strides
    span = (
        np.array([track.series.shape[-1] for track in tracks])[pairs.track] * bin_width
    )
    # Cells are wide enough to leave half of each slot empty, so that a shifted series
    # does not wrap around onto the start of the other. Their widths are rounded up to
    # powers of two, so that many pairs can share one canvas of a track.
    min_cell_width = np.maximum(bin_width, 2 * span * n_slots / size).max(0)
    cell_width = 2 ** np.ceil(np.log2(min_cell_width)) / np.broadcast_to(
        strides, bin_width.shape
    )
    distinct_widths, width_indices = np.unique(cell_width, return_inverse=True)
    shape = len(tracks), len(distinct_widths), size + 1
    canvas_ids = np.ravel_multi_index((pairs.track, width_indices, n_slots), shape)
    canvas_ids, canvas_of_side = np.unique(canvas_ids, return_inverse=True)
    canvases = [
        _wrapped(tracks[track], distinct_widths[width_index], slots, size)
        for track, width_index, slots in zip(
            *np.unravel_index(canvas_ids, shape), strict=True
        )
    ]
    offsets = np.cumsum([0, *map(len, canvases)])
    return _whitened(np.concatenate(canvases)), offsets[canvas_of_side] + pairs.series


def _wrapped(track: Track, cell_width: float, n_slots: int, size: int) -> Floats:
    """Rebin a track into cells, and wrap them around the slots of a canvas.

    The shape of the result is (series, cell).
    """
    n_series, _, n_bins = track.series.shape
    first_cell = int(np.floor(track.start / cell_width))
    index = np.arange(
        first_cell, int(np.ceil((track.start + n_bins * track.width) / cell_width)) + 1
    )
    edges = np.clip((index * cell_width - track.start) / track.width, 0, n_bins)
    bin_of_edge = np.minimum(edges.astype(np.int64), n_bins - 1)
    cumulative_sums = np.cumsum(track.series, -1)[..., bin_of_edge]
    cells = np.diff(
        cumulative_sums - (bin_of_edge + 1 - edges) * track.series[..., bin_of_edge]
    )
    slot_size = size // n_slots
    canvas_indices = (
        track.chains[:, None] % n_slots * slot_size + index[:-1] % slot_size
    )
    canvas_indices = size * np.arange(n_series)[:, None, None] + canvas_indices
    canvas = np.bincount(canvas_indices.ravel(), cells.ravel(), n_series * size)
    return canvas.reshape(n_series, size).astype(float)


@np.errstate(all="ignore")
def _whitened(canvases: Floats) -> NDArray[np.float32]:
    """Flatten the spectrum of each canvas, then standardise, clip and centre it."""
    is_filled = canvases != 0
    scaled = canvases / np.abs(canvases).max(1, keepdims=True)
    spectra = fft.rfft(scaled.astype(np.float32))
    power = ndimage.convolve1d(
        np.abs(spectra) ** 2, np.ones(_N_SMOOTHED_FREQUENCIES), mode="mirror"
    )
    cells = fft.irfft(spectra / np.sqrt(power), canvases.shape[1]) * is_filled
    cells /= np.sqrt((cells**2).sum(1, keepdims=True) / is_filled.sum(1, keepdims=True))
    cells = cells.clip(-_CLIP_IN_SIGMAS, _CLIP_IN_SIGMAS)
    # Clipping has moved the mean of a skewed series.
    cells -= is_filled * cells.sum(1, keepdims=True) / is_filled.sum(1, keepdims=True)
    return np.asarray(np.nan_to_num(cells), np.float32)
