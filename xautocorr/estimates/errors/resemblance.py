"""Measure the correlation of series of bins, to tell if they come from one run.

A *canvas* is an array of a fixed size into which a series is folded, so that many pairs
can be compared at once. A *cell* is one element of it, and a *slot* is the part for one
replica. Each canvas is whitened, because slow or oscillating series of different runs
often look alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from xautocorr.compiling.compiled import Floats, Integers

# A spectrum is smoothed over this many frequencies before it is divided out.
_SMOOTHING = 9
# Cells are clipped at this many standard deviations, so that no spike decides.
_CLIP = 1.5
# This many cells are compared at a time.
_BATCH = 2**19


class Track(NamedTuple):
    """Some series, whose bins lie alike on an axis of steps or of labels."""

    series: Floats
    """The shape is (series, replica, bin)."""
    start: float
    width: float
    """The width of a bin."""
    chains: Integers
    """The chain number of each replica. Replicas with the same number are compared."""

    def by_replica(self) -> "Track":
        """Treat each replica as a series of its own."""
        series = self.series.reshape(-1, 1, self.series.shape[-1])
        return self._replace(series=series, chains=np.zeros(1, np.int64))


class Pairs(NamedTuple):
    """The pairs of series to compare."""

    track: Integers
    """The index of each series' track, of shape (side, pair)."""
    series: Integers
    """The index of each series within its track, of shape (side, pair)."""
    n_chains: Integers
    """For each pair, the number of chains that get a slot each. With 1, the replicas
    are added up."""
    strides: Floats | None = None
    """Factors of shape (side, pair) that stretch each series. If they are given, every
    lag is tried."""


class Products(NamedTuple):
    """For each pair, the sums of the products of its cells and of their squares."""

    total: Floats
    squares: Floats
    lag: Integers | int = 0

    def score(self) -> Floats:
        """Return the correlation, in standard deviations of a chance correlation.

        The scale comes from the products themselves, so a few large ones cannot give a
        high score.
        """
        return self.total / np.sqrt(np.where(self.squares > 0, self.squares, 1))


def compare(tracks: Sequence[Track], pairs: Pairs, size: int) -> Products:
    """Multiply the canvases of each pair, at lag 0 or, with strides, at the best lag.

    A search takes the best sum of two adjacent lags, since the true lag is not a whole
    number of cells. The returned `lag` is taken modulo the length of a slot, and is 0
    if either of the two lags is.
    """
    any_lag = pairs.strides is not None
    n_slots = 2 ** np.ceil(np.log2(np.minimum(pairs.n_chains, size // 8))).astype(int)
    canvases, (left, right) = _canvases(tracks, pairs, n_slots, size)
    spectra = fft.rfft(canvases) if any_lag else canvases
    (total, squares), lag = np.zeros((2, len(left))), np.zeros(len(left), np.int64)
    for start in range(0, len(left), step := _BATCH // size):
        batch = slice(start, start + step)
        ours, theirs = canvases[left[batch]], canvases[right[batch]]
        if any_lag:
            cross = fft.irfft(spectra[right[batch]] * spectra[left[batch]].conj(), size)
            best = np.abs(cross + np.roll(cross, -1, axis=1)).argmax(1)
            twice = np.tile(theirs + np.roll(theirs, -1, axis=1), 2)
            shifts = np.lib.stride_tricks.sliding_window_view(twice, size, axis=1)
            theirs = shifts[np.arange(len(best)), best]
            lag[batch] = np.maximum((best + 1) % (size // n_slots[batch]) - 1, 0)
        products = ours * theirs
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
    width = np.array([track.width for track in tracks])[pairs.track] * strides
    span = np.array([track.series.shape[-1] for track in tracks])[pairs.track] * width
    # Half of each slot stays empty, so that the ends of two series do not meet. The
    # widths of cells are powers of two, so that many runs need few canvases of each
    # track.
    least_cell = np.maximum(width, 2 * span * n_slots / size).max(0)
    cell = 2 ** np.ceil(np.log2(least_cell)) / np.broadcast_to(strides, width.shape)
    codes, cells = np.unique(cell, return_inverse=True)
    shape = len(tracks), len(codes), size + 1
    keys = np.ravel_multi_index((pairs.track, cells, n_slots), shape)
    keys, inverse = np.unique(keys, return_inverse=True)
    canvases = [
        _wrapped(tracks[track], codes[code], slots, size)
        for track, code, slots in zip(*np.unravel_index(keys, shape), strict=True)
    ]
    offsets = np.cumsum([0, *map(len, canvases)])
    return _whitened(np.concatenate(canvases)), offsets[inverse] + pairs.series


def _wrapped(track: Track, cell: float, n_slots: int, size: int) -> Floats:
    """Rebin a track into cells, and wrap them around the slots of a canvas.

    The shape of the result is (series, cell).
    """
    n_series, _, n_bins = track.series.shape
    first = int(np.floor(track.start / cell))
    index = np.arange(
        first, int(np.ceil((track.start + n_bins * track.width) / cell)) + 1
    )
    edges = np.clip((index * cell - track.start) / track.width, 0, n_bins)
    within = np.minimum(edges.astype(np.int64), n_bins - 1)
    below = np.cumsum(track.series, -1)[..., within]
    cells = np.diff(below - (within + 1 - edges) * track.series[..., within])
    slot_size = size // n_slots
    places = track.chains[:, None] % n_slots * slot_size + index[:-1] % slot_size
    places = size * np.arange(n_series)[:, None, None] + places
    canvas = np.bincount(places.ravel(), cells.ravel(), n_series * size)
    return canvas.reshape(n_series, size).astype(float)


@np.errstate(all="ignore")
def _whitened(canvases: Floats) -> NDArray[np.float32]:
    """Flatten the spectrum of each canvas, then standardise, clip and centre it."""
    filled = canvases != 0
    scaled = canvases / np.abs(canvases).max(1, keepdims=True)
    spectra = fft.rfft(scaled.astype(np.float32))
    power = ndimage.convolve1d(np.abs(spectra) ** 2, np.ones(_SMOOTHING), mode="mirror")
    white = fft.irfft(spectra / np.sqrt(power), canvases.shape[1]) * filled
    white /= np.sqrt((white**2).sum(1, keepdims=True) / filled.sum(1, keepdims=True))
    white = white.clip(-_CLIP, _CLIP)
    # Clipping has moved the mean of a skewed series.
    white -= filled * white.sum(1, keepdims=True) / filled.sum(1, keepdims=True)
    return np.asarray(np.nan_to_num(white), np.float32)
