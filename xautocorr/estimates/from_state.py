"""Make estimates from the bins of a state.

Each average keeps the error bar and the status that `summary` gives it.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.checks.evidence import Check
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Integers
from xautocorr.engine.mapping import regrouped
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion, flattened
from xautocorr.estimates.algebra.origins import Coverage, Ensemble
from xautocorr.estimates.algebra.primaries import TABLE, Bins
from xautocorr.estimates.bundles import expansion_of
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors import error_bars
from xautocorr.inputs.chain_labels import Dims, Meta, as_tuple
from xautocorr.inputs.containers import Key, Kind, gather_arrays
from xautocorr.inputs.warning import warn
from xautocorr.log_binning import bin_sums
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.log_binning.chain_sums import ChainSums
from xautocorr.results.advice import warn_if_flagged
from xautocorr.states.batches import computed, metas_of
from xautocorr.states.report import SUMMARY
from xautocorr.states.variable_state import FineBins, VariableState
from xautocorr.status import Status

# All series of one ensemble get the bin size that suits the longest. A shorter series
# that then fills fewer bins than this has no reliable error, and is `TOO_SHORT`.
_MIN_FILLED_BINS = 25
_NO_AVERAGE_FLAGS = Status.NO_DATA | Status.NON_FINITE


def ensemble_dims(
    metas: Sequence[Meta], ensemble: object, ensemble_dim: Dims
) -> tuple[Hashable, ...]:
    """Check `ensemble` and `ensemble_dim`, and return the latter as a tuple."""
    if not isinstance(ensemble, str | None):
        raise TypeError(f"ensemble must be a name, not {ensemble!r}")
    dims = as_tuple(dim for meta in metas for dim in meta.series_dims)
    if unknown_dims := [name for name in as_tuple(ensemble_dim) if name not in dims]:
        raise ValueError(
            f"ensemble_dim must be among the dimensions of the averages, {dims}, but "
            f"has {unknown_dims[0]!r}"
        )
    return as_tuple(ensemble_dim)


def of_state(
    kind: Kind,
    variables: Mapping[Key, VariableState],
    ensemble: str | None,
    ensemble_dim: Dims,
) -> Any:
    """Return all variables as estimates in their container, and warn once of flags."""
    metas = [*metas_of(variables).values()]
    run_dims = ensemble_dims(metas, ensemble, ensemble_dim)
    variables = computed(variables)
    for key, variable in variables.items():
        if variable.bins is None:
            raise ValueError(
                f"the state of {key} has no bins for estimates. It was made with "
                "n_bins=0, of too many series to keep them unasked, or from a state of "
                "format version 1; take a state of the samples anew, with n_bins="
            )
    digests = {
        node: primaries.digest_of(
            [np.asarray(x.levels) for key, x in variables.items() if key.node == node]
        )
        for node in {key.node for key in variables}
    }
    arrays = {
        key: estimates_of(variable, ensemble, run_dims, digests[key.node]).rename(
            key.name
        )
        for key, variable in variables.items()
    }
    tables = (block.table for x in arrays.values() for block in expansion_of(x).basis)
    warn_if_flagged((table["status"] for table in tables), metas)
    return gather_arrays(kind, arrays)


def require_one_cut(variables: Mapping[Key, VariableState], ensemble_dim: Dims) -> None:
    """Refuse a state whose series within one run were cut at different steps.

    `discard="auto"` can do that, and their shared noise would then no longer cancel in
    a calculation.
    """
    run_dims, cuts = as_tuple(ensemble_dim), []
    for variable in variables.values():
        if (meta := variable.meta).discard == "auto":
            steps = xr.Variable(meta.dims, np.asarray(variable.cuts()))
            inner_dims = [dim for dim in meta.series_dims if dim not in run_dims]
            cuts += [steps.min(inner_dims), steps.max(inner_dims)] if steps.size else []
    if any((cut != cuts[0]).any() for cut in cuts):
        raise ValueError(
            "discard='auto' has cut the series of this state at different steps, so "
            "their noise would not cancel in a calculation. Take the state with "
            f"discard={max(int(cut.max()) for cut in cuts)}, or call estimate() on "
            "the samples"
        )


def estimates_of(
    variable: VariableState,
    ensemble: str | None = None,
    run_dims: Sequence[Hashable] = (),
    digest: str | None = None,
) -> xr.DataArray:
    """Make estimates of a computed state. Runs along `run_dims` are independent.

    Pass the same `digest` for all variables of one run.
    """
    variable, meta = variable.with_bins_in_use(), variable.meta
    digest = digest or primaries.digest_of([np.asarray(variable.levels)])
    run_dims = [dim for dim in run_dims if dim in meta.series_dims]
    inner_dims = [dim for dim in meta.series_dims if dim not in run_dims]
    run_shape, series_shape = (
        tuple(meta.sizes[dim] for dim in dims) for dims in (run_dims, inner_dims)
    )
    # The replica dimensions are sorted by name, so that the replicas come in the same
    # order however the array or `replica_dim` lists them.
    order = meta.axes([*run_dims, *inner_dims, *sorted(meta.pooled, key=str)])
    shape = math.prod(run_shape), math.prod(series_shape), meta.n_replicas
    sizes: dict[Hashable, int] = dict(
        zip(("run", "series", "replica"), shape, strict=True)
    )
    runs = variable.mapped(
        lambda x: regrouped(x, order, shape),
        replace(meta, sizes=sizes, coords=xr.Dataset(), pooled=("replica",)),
    )
    summaries, extents, expansions = _summaries(runs), _extents(runs), []
    for k, index in enumerate(np.ndindex(run_shape)):
        run_position = dict(zip(run_dims, index, strict=True))
        coverage = _coverage(variable, run_position, extents[k])
        labels = (f"{dim}={_label(meta, dim, i)}" for dim, i in run_position.items())
        labels_of_run = tuple(sorted(labels))
        name = ", ".join([*labels_of_run, ensemble or str(coverage)])
        origin = Ensemble(name, digest, ensemble or None, labels_of_run), coverage
        bins = [x._replace(sums=x.sums[k]) for x in (runs.bins, runs.label_bins) if x]
        expansions.append(_of_ensemble(*origin, bins, [x[k] for x in summaries], meta))
    data = Estimates(flattened(expansions or [[]]).reshape(*run_shape, *series_shape))
    array = xr.DataArray(data, meta.series_coords.coords, [*run_dims, *inner_dims])
    return array.transpose(*meta.series_dims, transpose_coords=False)


def _summaries(runs: VariableState) -> list[Records]:
    """Return the `summary` of the averages, then of any real and imaginary parts."""
    parts = []
    if runs.n_parts == 2 and runs.meta.averaging.weighting != "phases":
        sums = ChainSums(np.asarray(runs.levels), np.asarray(runs.bridged))
        parts = [replace(runs, **sums.part(k)._asdict()) for k in (0, 1)]
    return [np.asarray(SUMMARY.of(variable).columns) for variable in (runs, *parts)]


def _extents(runs: VariableState) -> Integers:
    """Return the range of steps in which any series has samples.

    The shape is (run, replica, 2), for the first step and the step after the last.
    """
    assert runs.bins is not None
    first, end = st.valid_range(runs.meta.averaging.header(np.asarray(runs.levels)))
    first = np.min(first, 1, where=first < end, initial=st.MAX_POSITION)
    end = np.max(end, 1, initial=0)
    positions = np.stack([np.minimum(first, end), end], -1)
    return np.asarray(positions - runs.start + runs.bins.start)


def _label(meta: Meta, dim: Hashable, position: int) -> object:
    return meta.coords[dim].values[position] if dim in meta.coords else position


def _coverage(
    variable: VariableState, run_position: Mapping[Hashable, int], extents: Integers
) -> Coverage:
    """Describe the run at these indices along the dimensions of `ensemble_dim`."""
    assert variable.bins is not None
    meta, replica_dims = variable.meta, sorted(variable.meta.pooled, key=str)
    grid = np.indices([meta.sizes[dim] for dim in replica_dims]).reshape(
        -1, meta.n_replicas or 1
    )
    positions_by_dim = {
        dim: np.full(meta.n_replicas, i) for dim, i in run_position.items()
    }
    positions_by_dim |= dict(zip(replica_dims, grid, strict=False))
    labels = {}
    for name, coord in meta.coords.variables.items():
        if name in positions_by_dim and coord.dims == (name,):
            labels[str(name)] = [
                str(label) for label in coord.values[positions_by_dim[name]]
            ]
        elif not coord.dims and coord.chunks is None:
            labels[str(name)] = [str(coord.values[()])] * meta.n_replicas
    return Coverage(
        n_steps=variable.bins.stop,
        n_replicas=meta.n_replicas,
        extents=extents,
        clock=variable.clock if variable.on_labels else None,
        pooled=tuple(map(str, replica_dims)),
        labels=labels,
    )


def _pooled_bins(fine_bins: FineBins, meta: Meta, is_exact: Numbers) -> Bins:
    """Convert bin sums (series, replica, ...) to what each bin adds to its average.

    The series marked in `is_exact` get zeros.
    """
    level, direction, *contributions = bin_sums.pooled(
        np.asarray(fine_bins.sums), fine_bins.start
    )
    if period := meta.averaging.period:
        # A bin moves the mean angle by its component perpendicular to the mean
        # direction.
        with np.errstate(all="ignore"):
            to_angle = period / (2 * np.pi) / direction[:, None, None]
            contributions = [np.nan_to_num((x * to_angle).imag) for x in contributions]
    n_filled = np.flatnonzero(contributions[0].any((0, 1))).max(initial=0) + 1
    excess, scrambled = (x[..., :n_filled] for x in contributions)
    excess[is_exact] = scrambled[is_exact] = 0.0
    return Bins(
        level + (fine_bins.tick_level or 0), fine_bins.start >> level, excess, scrambled
    )


def _of_ensemble(
    ensemble: Ensemble,
    coverage: Coverage,
    fine_bins: Sequence[FineBins],
    summaries: Sequence[Records],
    meta: Meta,
) -> Expansion:
    """Return the averages of one ensemble as an expansion.

    `fine_bins[0]` has bins aligned to the steps' positions, and `fine_bins[1]`, if
    present, bins aligned to their labels. `summaries` come from `_summaries`.
    """
    summary, *part_summaries = summaries
    sums, average = np.asarray(fine_bins[0].sums), summary["average"]
    if sums.size == 0:
        return Expansion.of(np.full(len(sums), np.nan, average.dtype))
    is_exact = summary["status"] & (_NO_AVERAGE_FLAGS | Status.CONSTANT).value > 0
    pooled_bins = [
        _pooled_bins(x, meta, is_exact) for x in fine_bins[: 2 if coverage.clock else 1]
    ]
    if (
        has_too_few_bins := _is_too_short_for_level(
            sums, pooled_bins[0].excess, pooled_bins[0].level
        )
    ).any():
        warn(
            f"{has_too_few_bins.sum()} series are too short for the bins that suit the "
            "longest; if they are runs of their own, pass ensemble_dim="
        )

    def expansion(
        part: Callable[[Numbers], Numbers], records: Records | None
    ) -> Expansion:
        bins = [
            Bins(x.level, x.first, part(x.excess), part(x.scrambled))
            for x in pooled_bins
        ]
        table = (
            _table_for_complex_weights(summary, bins[0])
            if records is None
            else _table(records)
        )
        table["status"][has_too_few_bins] |= Status.TOO_SHORT.value
        block = primaries.of_bins(ensemble, coverage, table, *bins)
        return Expansion.of_primaries(part(average), block)

    if np.isrealobj(average):
        return expansion(np.real, summary)
    records: Sequence[Records | None] = part_summaries or [None] * 2
    real, imag = map(expansion, (np.real, np.imag), records)
    complex_averages: Expansion = (Estimates(real) + 1j * Estimates(imag)).expansion
    return complex_averages


def _is_too_short_for_level(sums: Numbers, excess: Numbers, level: int) -> Numbers:
    """Mark the series that are too short for the bins of the common `level`.

    A series is marked if it is not constant, its bins had to be merged to reach that
    level, and fewer than `_MIN_FILLED_BINS` of the merged bins are nonzero.
    """
    had_finer_bins = bin_sums.levels_of(sums).max(1) < level
    is_varying = sums[:, :, bin_sums.DEVIATIONS, :-1].any((1, 2, 3))
    has_few_bins = np.count_nonzero(excess, axis=(1, 2)) < _MIN_FILLED_BINS
    return np.asarray(has_few_bins & is_varying & had_finer_bins)


def _table(summary: Records) -> Records:
    table: Records = summary[list(TABLE.names or ())].astype(TABLE)
    return table


def _table_for_complex_weights(summary: Records, bins: Bins) -> Records:
    """Return the table of the real or imaginary part of averages with complex weights.

    The state has no summary of a single part, so the errors come from the part's bins.
    """
    table = _table(summary)

    def fill(rows: Numbers) -> None:
        table[rows] = error_bars.of_series(
            bins.excess[rows],
            bins.scrambled[rows],
            table["n_samples"][rows],
            Check(table["transient_widening"][rows], table["status"][rows]),
        )

    has_error = table["status"] & _NO_AVERAGE_FLAGS.value == 0
    error_bars.in_batches(fill, np.flatnonzero(has_error), bins.excess[0].size)
    return table
