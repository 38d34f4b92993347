"""Whether series of bins come from one run, judged by their correlation.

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

# The frequencies over which a spectrum is smoothed before it is divided out.
_SMOOTHING = 9
# Cells are clipped at this many standard deviations, so that no spike decides.
_CLIP = 1.5
# Cells that are compared at a time.
_BATCH = 2**19


class Track(NamedTuple):
    """Some series, whose bins lie alike on an axis of steps or of labels."""

    series: Floats
    """(series, replica, bin)"""
    start: float
    width: float
    """That of a bin."""
    chains: Integers
    """The number of each replica. Those of one number are compared."""

    def by_replica(self) -> "Track":
        """Take each replica for a series of its own."""
        series = self.series.reshape(-1, 1, self.series.shape[-1])
        return self._replace(series=series, chains=np.zeros(1, np.int64))


class Pairs(NamedTuple):
    """What is to be compared."""

    track: Integers
    series: Integers
    """These two are (side, pair)."""
    n_chains: Integers
    """(pair,) The chains that get a slot each. With 1, replicas are added up."""
    strides: Floats | None = None
    """(side, pair) If given, each side is stretched by this, and any lag is tried."""


class Products(NamedTuple):
    """The products of the cells of each pair."""

    total: Floats
    squares: Floats
    lag: Integers | int = 0

    def score(self) -> Floats:
        """The correlation in standard deviations of chance.

        The products give their own scale, so a few large ones cannot reach far.
        """
        return self.total / np.sqrt(np.where(self.squares > 0, self.squares, 1))


def compare(tracks: Sequence[Track], pairs: Pairs, size: int) -> Products:
    """Multiply each pair on a canvas of this size, at the lag 0 or at any.

    In a search the best sum of two adjacent lags counts, since the true one is no whole
    number of cells. Its `lag` is 0 if that is one of the two, but for whole slots.
    """
    any_lag = pairs.strides is not None
    n_slots = 2 ** np.ceil(np.log2(np.minimum(pairs.n_chains, size // 8))).astype(int)
    canvases, (left, right) = _canvases(tracks, pairs, n_slots, size)
    spectra = fft.rfft(canvases) if any_lag else canvases
    (total, squares), lag = np.zeros((2, len(left))), np.zeros(len(left), np.int64)
    for at in range(0, len(left), step := _BATCH // size):
        some = slice(at, at + step)
        ours, theirs = canvases[left[some]], canvases[right[some]]
        if any_lag:
            cross = fft.irfft(spectra[right[some]] * spectra[left[some]].conj(), size)
            best = np.abs(cross + np.roll(cross, -1, axis=1)).argmax(1)
            twice = np.tile(theirs + np.roll(theirs, -1, axis=1), 2)
            shifts = np.lib.stride_tricks.sliding_window_view(twice, size, axis=1)
            theirs = shifts[np.arange(len(best)), best]
            lag[some] = np.maximum((best + 1) % (size // n_slots[some]) - 1, 0)
        products = ours * theirs
        total[some] = products.sum(1)
        squares[some] = np.einsum("pc,pc->p", products, products)
    return Products(total, squares, lag)


def _canvases(
    tracks: Sequence[Track], pairs: Pairs, n_slots: Integers, size: int
) -> tuple[NDArray[np.float32], Integers]:
    """(canvas, cell) Each that is needed, once; and (side, pair) their indices."""
    strides = 1.0 if pairs.strides is None else pairs.strides
    width = np.array([track.width for track in tracks])[pairs.track] * strides
    span = np.array([track.series.shape[-1] for track in tracks])[pairs.track] * width
    # Half of each slot stays empty, so that the ends of two series do not meet. Cells
    # are powers of two, so that a campaign needs few canvases of each track.
    least = np.maximum(width, 2 * span * n_slots / size).max(0)
    cell = 2 ** np.ceil(np.log2(least)) / np.broadcast_to(strides, width.shape)
    codes, cells = np.unique(cell, return_inverse=True)
    shape = len(tracks), len(codes), size + 1
    keys = np.ravel_multi_index((pairs.track, cells, n_slots), shape)
    keys, inverse = np.unique(keys, return_inverse=True)
    each = [
        _wrapped(tracks[track], codes[code], slots, size)
        for track, code, slots in zip(*np.unravel_index(keys, shape), strict=True)
    ]
    offsets = np.cumsum([0, *map(len, each)])
    return _whitened(np.concatenate(each)), offsets[inverse] + pairs.series


def _wrapped(track: Track, cell: float, n_slots: int, size: int) -> Floats:
    """(series, cell) Add up the bins in cells, and those on the canvas."""
    n_series, _, n_bins = track.series.shape
    first = int(np.floor(track.start / cell))
    index = np.arange(
        first, int(np.ceil((track.start + n_bins * track.width) / cell)) + 1
    )
    edges = np.clip((index * cell - track.start) / track.width, 0, n_bins)
    within = np.minimum(edges.astype(np.int64), n_bins - 1)
    below = np.cumsum(track.series, -1)[..., within]
    cells = np.diff(below - (within + 1 - edges) * track.series[..., within])
    room = size // n_slots
    places = track.chains[:, None] % n_slots * room + index[:-1] % room
    places = size * np.arange(n_series)[:, None, None] + places
    canvas = np.bincount(places.ravel(), cells.ravel(), n_series * size)
    return canvas.reshape(n_series, size).astype(float)


@np.errstate(all="ignore")
def _whitened(canvases: Floats) -> NDArray[np.float32]:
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
