"""The results that come from the fit: from the state of a variable to its records."""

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

# Chains in one task of the fit: enough to hide dask's overhead, few enough to spread.
BATCH = 1024
# The results of `modes` as plots get them, under names apart from a spectrum's.
_MODES_IN_A_SPECTRUM = tuple(
    v._replace(name=v.field, prefix="", axes=("mode_index",) * len(v.axes))
    for v in variables.MODES
)


class Report(NamedTuple):
    """What to compute, and which of it to show."""

    request: Request
    shown: Group

    def of(self, variable: VariableState) -> Unlabelled:
        """The records of each series. They are lazy if the state is."""
        meta, arrays = variable.meta, [variable.levels, variable.bridged]
        request = request_for_chains(
            self.request, meta, variable.length, variable.n_parts
        )
        # Another code's table may have fewer levels.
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
        each = functools.partial(analyse, request)
        records = map_series(each, arrays, meta.layout, request.dtype(), batch=BATCH)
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
    states: Mapping[Key, VariableState], find: Callable[[VariableState], Unlabelled]
) -> dict[Key, Unlabelled]:
    """Find the records of like variables together, and give each variable its own."""
    results: dict[Key, Unlabelled] = {}
    for batch in batches_of(states):
        whole = find(batch.state)
        if len(batch.metas) == 1:
            results |= dict.fromkeys(batch.metas, whole)
        else:
            rows = zip(batch.metas, rows_of(whole.columns), strict=True)
            results |= {key: whole._replace(columns=row) for key, row in rows}
    return {key: results[key] for key in states}


def publish_in_batches(
    group: Group,
    states: Mapping[Key, VariableState],
    find: Callable[[VariableState], Unlabelled],
    cures: Cures | None = None,
) -> dict[Key, xr.Dataset]:
    """The labelled results of each variable, with one warning for all."""
    return labelled(group, metas_of(states), in_batches(states, find), cures)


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
    least = gls.MIN_BINS if min_bins is None else count("min_bins", min_bins, 2)
    request = Request(
        binning=True, method=method, ratio=ratio or gls.RATIO, min_bins=least
    )
    return Report(request, variables.SPECTRUM)


def plot_report(method: Method = "likelihood") -> Report:
    """The spectrum with the modes, as plots draw them. The paper's fit has no modes."""
    report = spectrum_report(method)
    if method == "gls":
        return report
    return Report(
        replace(report.request, modes=True), report.shown + _MODES_IN_A_SPECTRUM
    )


def request_for_chains(
    request: Request, meta: Meta, length: int, n_parts: int = 1
) -> Request:
    """A request for these chains."""
    request = request.for_chains(length, meta.n_replicas, n_parts)
    return replace(request, skipna=meta.skipna, averaging=meta.averaging)


def with_modes(spectrum: xr.Dataset, modes: xr.Dataset) -> xr.Dataset:
    """A spectrum with the result of `modes` for the same series."""
    if "n_modes" not in modes or modes["status"].sizes != spectrum["status"].sizes:
        raise ValueError("modes must be the result of modes() for the same series")
    xr.align(spectrum["status"], modes["status"], join="exact")
    names = {variable.name: variable.field for variable in variables.MODES}
    return spectrum.assign(modes[list(names)].rename(names | {"mode": "mode_index"}))
