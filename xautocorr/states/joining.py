"""Join states of one variable: consecutive pieces, or independent runs.

`variable_state.py` defines positions and the two kinds of fine bins. The step labels of
the pieces are checked in `seams.py`.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.engine.mapping import Axes, concatenated, map_series, map_states
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.log_binning import chain_sums
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.states import seams
from xautocorr.states.variable_state import FineBins, VariableState

Join = Callable[[Sequence[ChainSums]], ChainSums]


def span(variable: VariableState) -> seams.Span:
    return seams.Span(variable.meta, variable.length)


def merge(key: Key, earlier: VariableState, later: VariableState) -> VariableState:
    """Join two pieces of the same chains, if their labels and positions allow it."""
    meta = earlier.meta.agree(later.meta, key)
    if later.start != earlier.stop:
        fault = "leave a hole" if later.start > earlier.stop else "overlap"
        if later.start < later.stop <= earlier.start:
            fault = "are in the wrong order"
        raise ValueError(
            f"the pieces of {key} {fault}: the earlier covers positions "
            f"[{earlier.start}, {earlier.stop}) and the later [{later.start}, "
            f"{later.stop}); the later one needs offset={earlier.stop} to follow on"
        )
    meta = seams.joined(key, meta, span(earlier), span(later))
    return appended(earlier, later.transposed(meta.dims), meta)


def appended(earlier: VariableState, later: VariableState, meta: Meta) -> VariableState:
    """Join two pieces that are known to be consecutive, and label them with `meta`."""
    bins = None
    if earlier.bins and later.bins:
        # The steps of fine bins count discarded samples, and the later piece does not
        # know how many the earlier one discarded. So its bins are moved to follow on.
        stop = earlier.bins.stop + later.length
        pieces = [earlier.bins, later.bins._replace(start=earlier.bins.stop, stop=stop)]
        width = min(piece.width for piece in pieces)
        bins = FineBins.joined(pieces, earlier.bins.start, stop, width)
    merge = functools.partial(chain_sums.merge, meta.averaging)
    return joined_by(merge, [earlier, later], meta, bins)


def joined_by(
    join: Join, pieces: Sequence[VariableState], meta: Meta, bins: FineBins | None
) -> VariableState:
    """Return the state that results from applying `join` to the pieces' `ChainSums`."""
    start, stop = pieces[0].start, pieces[-1].stop
    shape = max(piece.n_parts for piece in pieces), meta.averaging.width(stop - start)
    arrays = [array for piece in pieces for array in (piece.levels, piece.bridged)]
    if any(piece.is_lazy for piece in pieces) or pieces[0].levels.size == 0:
        axes = Axes.in_order(len(meta.dims))
        levels, bridged = (
            map_series(functools.partial(_joined_field, k, join), arrays, axes, *output)
            for k, output in enumerate([(float, shape), (object, (1,))])
        )
    else:
        levels, bridged = _joined(join, *arrays)
    return VariableState(meta, start, stop, levels, bridged, bins, _label_bins(pieces))


def _label_bins(pieces: Sequence[VariableState]) -> FineBins | None:
    """Add up the pieces' bins that are aligned to the step labels.

    Return None if no piece keeps `label_bins`, or if a piece with samples has no such
    bins that fit the others.
    """
    piece_bins = [piece.on_labels for piece in pieces if piece.length]
    if any(piece.label_bins for piece in pieces) and piece_bins:
        extent = FineBins.covering(piece_bins)
        return extent and FineBins.joined(
            [bins for bins in piece_bins if bins], *extent
        )
    return None


def stack(key: Key, runs: Sequence[VariableState], dim: Hashable) -> VariableState:
    """Put independent chains side by side, as if the shorter were padded with NaN."""
    # Scalar coordinates may differ, as a seed does; they come to lie along `dim`.
    coords = [run.meta.coords for run in runs]
    may_differ = {
        dim,
        *(name for c in coords for name in c.coords if c[name].ndim == 0),
    }
    meta = functools.reduce(
        lambda a, b: a.agree(b, key, may_differ), (r.meta for r in runs)
    )
    meta = seams.side_by_side(key, meta, [span(run) for run in runs])
    if len({run.start for run in runs}) > 1:
        meta = replace(meta, step_labels=(None, None))
    # `xr.concat` works out the combined labels, on dummy arrays of the runs' shapes.
    try:
        labels = xr.concat(
            [
                xr.DataArray(
                    np.zeros(tuple(run.meta.sizes.values()), bool),
                    run.meta.coords.coords,
                    run.meta.dims,
                )
                for run in runs
            ],
            dim,
            coords="different",
            compat="equals",
            join="exact",
        )
    except ValueError as error:
        raise ValueError(
            f"the labels of {key} differ: {error}. Give all runs the same labels"
        ) from error
    meta = replace(meta, sizes=dict(labels.sizes), coords=labels.coords.to_dataset())

    runs = [_with_dims(run, meta.dims) for run in _padded(runs)]
    axis = meta.dims.index(dim)
    by_array = zip(*(run.arrays for run in runs), strict=True)
    return runs[0].with_arrays(
        [concatenated(arrays, axis) for arrays in by_array], meta
    )


def _padded(runs: Sequence[VariableState]) -> list[VariableState]:
    """Pad the runs to one range of positions. Fine bins are kept if all have them."""
    start, stop = min(run.start for run in runs), max(run.stop for run in runs)
    averaging: Averaging = runs[0].meta.averaging
    shape = max(run.n_parts for run in runs), averaging.width(stop - start)
    pad = functools.partial(chain_sums.padded, averaging, shape[0], start, stop)

    def widened(run_bins: Sequence[FineBins | None]) -> list[FineBins | None]:
        extent = FineBins.covering(run_bins)
        return [
            extent and bins and FineBins.joined([bins], *extent) for bins in run_bins
        ]

    bins, label_bins = (
        widened(run_bins)
        for run_bins in ([run.bins for run in runs], [run.label_bins for run in runs])
    )
    return [
        VariableState(
            run.meta,
            start,
            stop,
            map_states(pad, shape, run.levels),
            run.bridged,
            *fine_bins,
        )
        for run, *fine_bins in zip(runs, bins, label_bins, strict=True)
    ]


def _with_dims(run: VariableState, dims: Sequence[Hashable]) -> VariableState:
    """Give a run these dimensions, with a length of 1 along one that it lacks."""
    new = {dim: 1 for dim in dims if dim not in run.meta.sizes}
    meta = replace(run.meta, sizes={**new, **run.meta.sizes})
    return run.mapped(lambda x: x[(None,) * len(new)], meta).transposed(dims)


def _joined(join: Join, *arrays: Any) -> ChainSums:
    """Apply `join` to the pieces, given as `levels` and `bridged` of each in turn."""
    pairs = zip(arrays[::2], arrays[1::2], strict=True)
    return join([ChainSums(*pair) for pair in pairs])


def _joined_field(k: int, join: Join, *arrays: Any) -> NDArray[Any]:
    return _joined(join, *arrays)[k]
