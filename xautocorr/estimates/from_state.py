"""Estimates from the bins of a state, each with the results of its own `summary`."""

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

# A series that fills fewer bins than this, beside longer ones, has lost its error.
_FEWEST_BINS = 25
_WITHOUT_AVERAGE = Status.NO_DATA | Status.NON_FINITE


def ensemble_dims(
    metas: Sequence[Meta], ensemble: object, ensemble_dim: Dims
) -> tuple[Hashable, ...]:
    """Check both options that tell ensembles apart."""
    if not isinstance(ensemble, str | None):
        raise TypeError(f"ensemble must be a name, not {ensemble!r}")
    dims = as_tuple(dim for meta in metas for dim in meta.series_dims)
    if unknown := [name for name in as_tuple(ensemble_dim) if name not in dims]:
        raise ValueError(
            f"ensemble_dim must be among the dimensions of the averages, {dims}, but "
            f"has {unknown[0]!r}"
        )
    return as_tuple(ensemble_dim)


def of_state(
    kind: Kind,
    variables: Mapping[Key, VariableState],
    ensemble: str | None,
    ensemble_dim: Dims,
) -> Any:
    """The estimates of all variables in their container, with one warning."""
    metas = [*metas_of(variables).values()]
    apart = ensemble_dims(metas, ensemble, ensemble_dim)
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
        key: estimates_of(variable, ensemble, apart, digests[key.node]).rename(key.name)
        for key, variable in variables.items()
    }
    tables = (block.table for x in arrays.values() for block in expansion_of(x).basis)
    warn_if_flagged((table["status"] for table in tables), metas)
    return gather_arrays(kind, arrays)


def require_one_cut(variables: Mapping[Key, VariableState], ensemble_dim: Dims) -> None:
    """Refuse automatic cuts that differ within a run, where noise would not cancel."""
    apart, cuts = as_tuple(ensemble_dim), []
    for variable in variables.values():
        if (meta := variable.meta).discard == "auto":
            own = xr.Variable(meta.dims, np.asarray(variable.cuts()))
            within = [dim for dim in meta.series_dims if dim not in apart]
            cuts += [own.min(within), own.max(within)] if own.size else []
    if any((own != cuts[0]).any() for own in cuts):
        raise ValueError(
            "discard='auto' has cut the series of this state at different steps, so "
            "their noise would not cancel in a calculation. Take the state with "
            f"discard={max(int(own.max()) for own in cuts)}, or call estimate() on "
            "the samples"
        )


def estimates_of(
    variable: VariableState,
    ensemble: str | None = None,
    apart: Sequence[Hashable] = (),
    digest: str | None = None,
) -> xr.DataArray:
    """Make estimates of a computed state. Its runs along `apart` are independent.

    The variables of one run are to share a `digest`.
    """
    variable, meta = variable.with_bins_in_use(), variable.meta
    digest = digest or primaries.digest_of([np.asarray(variable.levels)])
    apart = [dim for dim in apart if dim in meta.series_dims]
    within = [dim for dim in meta.series_dims if dim not in apart]
    outer, inner = (tuple(meta.sizes[dim] for dim in dims) for dims in (apart, within))
    # However the replicas are named, they must lie in one order.
    order = meta.axes([*apart, *within, *sorted(meta.pooled, key=str)])
    shape = math.prod(outer), math.prod(inner), meta.n_replicas
    sizes: dict[Hashable, int] = dict(
        zip(("run", "series", "replica"), shape, strict=True)
    )
    runs = variable.mapped(
        lambda x: regrouped(x, order, shape),
        replace(meta, sizes=sizes, coords=xr.Dataset(), pooled=("replica",)),
    )
    summaries, extents, each = _summaries(runs), _extents(runs), []
    for k, index in enumerate(np.ndindex(outer)):
        place = dict(zip(apart, index, strict=True))
        coverage = _coverage(variable, place, extents[k])
        labels = (f"{dim}={_label(meta, dim, at)}" for dim, at in place.items())
        labels_of_run = tuple(sorted(labels))
        name = ", ".join([*labels_of_run, ensemble or str(coverage)])
        origin = Ensemble(name, digest, ensemble or None, labels_of_run), coverage
        bins = [x._replace(sums=x.sums[k]) for x in (runs.bins, runs.label_bins) if x]
        each.append(_of_ensemble(*origin, bins, [x[k] for x in summaries], meta))
    data = Estimates(flattened(each or [[]]).reshape(*outer, *inner))
    array = xr.DataArray(data, meta.series_coords.coords, [*apart, *within])
    return array.transpose(*meta.series_dims, transpose_coords=False)


def _summaries(runs: VariableState) -> list[Records]:
    """The `summary` of the averages, and of each part of complex samples."""
    parts = []
    if runs.n_parts == 2 and runs.meta.averaging.weighting != "phases":
        sums = ChainSums(np.asarray(runs.levels), np.asarray(runs.bridged))
        parts = [replace(runs, **sums.part(k)._asdict()) for k in (0, 1)]
    return [np.asarray(SUMMARY.of(variable).columns) for variable in (runs, *parts)]


def _extents(runs: VariableState) -> Integers:
    """(run, replica, 2) The steps in which any series has samples."""
    assert runs.bins is not None
    first, end = st.valid_range(runs.meta.averaging.header(np.asarray(runs.levels)))
    first = np.min(first, 1, where=first < end, initial=st.MAX_POSITION)
    end = np.max(end, 1, initial=0)
    positions = np.stack([np.minimum(first, end), end], -1)
    return np.asarray(positions - runs.start + runs.bins.start)


def _label(meta: Meta, dim: Hashable, at: int) -> object:
    return meta.coords[dim].values[at] if dim in meta.coords else at


def _coverage(
    variable: VariableState, place: Mapping[Hashable, int], extents: Integers
) -> Coverage:
    """Describe the run at this place along `ensemble_dim`."""
    assert variable.bins is not None
    meta, pooled = variable.meta, sorted(variable.meta.pooled, key=str)
    grid = np.indices([meta.sizes[dim] for dim in pooled]).reshape(
        -1, meta.n_replicas or 1
    )
    places = {dim: np.full(meta.n_replicas, at) for dim, at in place.items()}
    places |= dict(zip(pooled, grid, strict=False))
    labels = {}
    for name, coord in meta.coords.variables.items():
        if name in places and coord.dims == (name,):
            labels[str(name)] = [str(label) for label in coord.values[places[name]]]
        elif not coord.dims and coord.chunks is None:
            labels[str(name)] = [str(coord.values[()])] * meta.n_replicas
    return Coverage(
        n_steps=variable.bins.stop,
        n_replicas=meta.n_replicas,
        extents=extents,
        clock=variable.clock if variable.on_labels else None,
        pooled=tuple(map(str, pooled)),
        labels=labels,
    )


def _pooled(fine: FineBins, meta: Meta, is_exact: Numbers) -> Bins:
    """What each of the bins (series, replica, ...) adds to its series' average."""
    level, direction, *added = bin_sums.pooled(np.asarray(fine.sums), fine.start)
    if period := meta.averaging.period:
        # The angle moves with what a bin adds across the mean direction.
        with np.errstate(all="ignore"):
            across = period / (2 * np.pi) / direction[:, None, None]
            added = [np.nan_to_num((x * across).imag) for x in added]
    n_filled = np.flatnonzero(added[0].any((0, 1))).max(initial=0) + 1
    excess, scrambled = (x[..., :n_filled] for x in added)
    excess[is_exact] = scrambled[is_exact] = 0.0
    return Bins(level + (fine.tick_level or 0), fine.start >> level, excess, scrambled)


def _of_ensemble(
    ensemble: Ensemble,
    coverage: Coverage,
    fine: Sequence[FineBins],
    summaries: Sequence[Records],
    meta: Meta,
) -> Expansion:
    """From bins on the steps, any on their labels, and the series' `_summaries`."""
    summary, *of_parts = summaries
    sums, average = np.asarray(fine[0].sums), summary["average"]
    if sums.size == 0:
        return Expansion.of(np.full(len(sums), np.nan, average.dtype))
    is_exact = summary["status"] & (_WITHOUT_AVERAGE | Status.CONSTANT).value > 0
    whole = [_pooled(x, meta, is_exact) for x in fine[: 2 if coverage.clock else 1]]
    if (lost := _lost_in_padding(sums, whole[0].excess, whole[0].level)).any():
        warn(
            f"{lost.sum()} series are too short for the bins that suit the longest; if "
            "they are runs of their own, pass ensemble_dim="
        )

    def expansion(
        part: Callable[[Numbers], Numbers], records: Records | None
    ) -> Expansion:
        bins = [
            Bins(x.level, x.first, part(x.excess), part(x.scrambled)) for x in whole
        ]
        table = _under_phases(summary, bins[0]) if records is None else _table(records)
        table["status"][lost] |= Status.TOO_SHORT.value
        block = primaries.of_bins(ensemble, coverage, table, *bins)
        return Expansion.of_primaries(part(average), block)

    if np.isrealobj(average):
        return expansion(np.real, summary)
    records: Sequence[Records | None] = of_parts or [None] * 2
    real, imag = map(expansion, (np.real, np.imag), records)
    both: Expansion = (Estimates(real) + 1j * Estimates(imag)).expansion
    return both


def _lost_in_padding(sums: Numbers, excess: Numbers, level: int) -> Numbers:
    """The series that had finer bins, and are left with too few."""
    had_finer = bin_sums.levels_of(sums).max(1) < level
    varies = sums[:, :, bin_sums.DEVIATIONS, :-1].any((1, 2, 3))
    few = np.count_nonzero(excess, axis=(1, 2)) < _FEWEST_BINS
    return np.asarray(few & varies & had_finer)


def _table(summary: Records) -> Records:
    table: Records = summary[list(TABLE.names or ())].astype(TABLE)
    return table


def _under_phases(summary: Records, bins: Bins) -> Records:
    """The table of one part of the averages, which only its bins can give."""
    table = _table(summary)

    def fill(rows: Numbers) -> None:
        table[rows] = error_bars.of_series(
            bins.excess[rows],
            bins.scrambled[rows],
            table["n_samples"][rows],
            Check(table["transient_widening"][rows], table["status"][rows]),
        )

    has_error = table["status"] & _WITHOUT_AVERAGE.value == 0
    error_bars.in_batches(fill, np.flatnonzero(has_error), bins.excess[0].size)
    return table
