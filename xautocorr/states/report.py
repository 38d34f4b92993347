"""Compute the results of the fit from the states of variables, and label them.

The fit gives *records*: a structured array with one element for each series, and one
field for each result.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from xautocorr import variables
from xautocorr.checks.records import Method, Request, analyse
from xautocorr.engine.mapping import map_series, rows_of
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.options import count
from xautocorr.log_binning import layout as st
from xautocorr.results.advice import Cures
from xautocorr.results.labelling import Unlabelled, check_labels, labelled
from xautocorr.spectra.fit import gls
from xautocorr.states.batches import batches_of, metas_of
from xautocorr.states.variable_state import VariableState
from xautocorr.variables import Group

# One task fits this many chains, which is enough to hide dask's overhead and few enough
# to spread the work over the workers.
BATCH = 1024
# A plot needs the results of `spectrum` and of `modes` in one dataset, and both have a
# `timescale` and a `weight`. So these copies of the variables of `modes` are renamed.
_MODES_IN_A_SPECTRUM = tuple(
    v._replace(name=v.field, prefix="", axes=("mode_index",) * len(v.axes))
    for v in variables.MODES
)


class Report(NamedTuple):
    """What the fit is to compute (`request`), and which results to return (`shown`)."""

    request: Request
    shown: Group

    def of(self, variable: VariableState) -> Unlabelled:
        """Return the records of each series. They are lazy if the state is."""
        meta, arrays = variable.meta, [variable.levels, variable.bridged]
        request = request_for_chains(
            self.request, meta, variable.length, variable.n_parts
        )
        # A state from `from_binning` may have fewer levels than its length allows.
        n_levels = min(request.n_levels, st.n_levels(variable.levels.shape[-1]))
        request = replace(request, n_levels=n_levels)
        has_phases = meta.averaging.weighting == "phases"
        if (
            has_phases
            and request.summary
            and (bins := variable.with_bins_in_use().bins)
        ):
            request, arrays = (
                replace(request, first_step=bins.start),
                [*arrays, bins.sums],
            )
        analyse_series = functools.partial(analyse, request)
        records = map_series(
            analyse_series, arrays, meta.layout, request.dtype(), batch=BATCH
        )
        is_spectrum = request.summary and request.binning
        attrs = {"method": request.method} if is_spectrum else {}
        return Unlabelled(records, request.coordinates(), attrs)

    def require_possible(self, subject: object, meta: Meta) -> None:
        """Refuse a variable that cannot have these results."""
        check_labels(subject, meta, self.shown)
        if meta.averaging.weighting == "phases" and (
            self.request.binning or self.request.modes
        ):
            raise TypeError(
                f"{subject} has complex phases, under which there is an error bar but "
                "no binning curve; use summary or estimate, or analyse x·s itself"
            )


def in_batches(
    states: Mapping[Key, VariableState],
    records_of: Callable[[VariableState], Unlabelled],
) -> dict[Key, Unlabelled]:
    """Compute the records of each batch of variables, and split them by variable."""
    results: dict[Key, Unlabelled] = {}
    for batch in batches_of(states):
        batch_records = records_of(batch.state)
        if len(batch.metas) == 1:
            results |= dict.fromkeys(batch.metas, batch_records)
        else:
            rows = zip(batch.metas, rows_of(batch_records.columns), strict=True)
            results |= {key: batch_records._replace(columns=row) for key, row in rows}
    return {key: results[key] for key in states}


def publish_in_batches(
    group: Group,
    states: Mapping[Key, VariableState],
    records_of: Callable[[VariableState], Unlabelled],
    cures: Cures | None = None,
) -> dict[Key, xr.Dataset]:
    """Return the results in `group` for each variable, with one warning for all."""
    return labelled(group, metas_of(states), in_batches(states, records_of), cures)


SUMMARY = Report(Request(), variables.SUMMARY)
BINNING = Report(Request(summary=False, binning=True), variables.BINNING)
MODES = Report(Request(modes=True), (*variables.MODES, variables.STATUS))


def spectrum_report(
    method: Method = "likelihood",
    ratio: float | None = None,
    min_bins: int | None = None,
) -> Report:
    """Check the arguments of `spectrum`, and return its report."""
    if method not in ("likelihood", "gls"):
        raise ValueError(f'method must be "likelihood" or "gls", not {method!r}')
    if method != "gls" and (ratio, min_bins) != (None, None):
        raise ValueError('ratio and min_bins are options of method="gls"')
    if ratio is not None and not 1.01 <= ratio < math.inf:
        raise ValueError(f"ratio must be finite and at least 1.01, not {ratio}")
    checked_min_bins = (
        gls.MIN_BINS if min_bins is None else count("min_bins", min_bins, 2)
    )
    request = Request(
        binning=True, method=method, ratio=ratio or gls.RATIO, min_bins=checked_min_bins
    )
    return Report(request, variables.SPECTRUM)


def plot_report(method: Method = "likelihood") -> Report:
    """Return the report for plots: the spectrum, and its modes unless it is "gls"."""
    report = spectrum_report(method)
    if method == "gls":
        return report
    return Report(
        replace(report.request, modes=True), report.shown + _MODES_IN_A_SPECTRUM
    )


def request_for_chains(
    request: Request, meta: Meta, length: int, n_parts: int = 1
) -> Request:
    """Return the request with the shape and the options of these chains filled in."""
    request = request.for_chains(length, meta.n_replicas, n_parts)
    return replace(request, skipna=meta.skipna, averaging=meta.averaging)


def with_modes(spectrum: xr.Dataset, modes: xr.Dataset) -> xr.Dataset:
    """Return a spectrum with the results of `modes` for the same series added."""
    if "n_modes" not in modes or modes["status"].sizes != spectrum["status"].sizes:
        raise ValueError("modes must be the result of modes() for the same series")
    xr.align(spectrum["status"], modes["status"], join="exact")
    names = {variable.name: variable.field for variable in variables.MODES}
    return spectrum.assign(modes[list(names)].rename(names | {"mode": "mode_index"}))
