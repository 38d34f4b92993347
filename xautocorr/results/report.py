"""The results that come from the fit: from chains or from their states to records."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from xautocorr.core import variables
from xautocorr.core.fit import gls
from xautocorr.core.records import Method, Request, analyse
from xautocorr.core.states import layout as st
from xautocorr.core.variables import Group
from xautocorr.core.weighted_records import analyse_weighted
from xautocorr.engine.mapping import map_series
from xautocorr.engine.reducers import Binning, Linearising
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.options import count
from xautocorr.inputs.selection import Chains
from xautocorr.results.labelling import Unlabelled

# Chains in one task of the fit: enough to hide dask's overhead, few enough to spread.
BATCH = 1024
# The results of `modes` as plots get them, under names apart from a spectrum's.
MODES_IN_A_SPECTRUM = tuple(
    v._replace(name=v.field, prefix="", axes=("mode_index",) * len(v.axes))
    for v in variables.MODES
)


class Report(NamedTuple):
    """What to compute, and which of it to show."""

    request: Request
    shown: Group

    def of_chains(self, chains: Chains) -> Unlabelled:
        """Read the samples once, and once before if their cut is automatic."""
        samples, meta = after_burn_in(chains).samples, chains.meta
        request = replace(self.request, skipped=meta.skipped)
        if chains.is_plain:
            (states,) = reduce_steps(samples, Binning.of(samples))
            return self._replace(request=request).of_states(
                meta, states, samples.length
            )
        (sums,) = reduce_steps(samples, Linearising.of(samples, chains.period))
        # Even their binning curve is scaled by results of the summary.
        request = sized(
            replace(request, summary=True), meta, samples.length, sums.shape[-2]
        )
        fit = functools.partial(analyse_weighted, request=request, period=chains.period)
        records = map_series(fit, [sums], meta.layout, request.dtype(), batch=BATCH)
        return self._found(request, records)

    def of_states(self, meta: Meta, states: Array, length: int) -> Unlabelled:
        """From states (*meta.dims, part, field) of chains this long."""
        request = sized(self.request, meta, length, states.shape[-2])
        # Another code's table may have fewer levels.
        n_levels = min(request.n_levels, st.n_levels(states.shape[-1]))
        request = replace(request, n_levels=n_levels)
        fit = functools.partial(analyse, request=request)
        records = map_series(fit, [states], meta.layout, request.dtype(), batch=BATCH)
        return self._found(request, records)

    def _found(self, request: Request, records: Array) -> Unlabelled:
        is_spectrum = self.request.summary and self.request.binning
        attrs = {"method": request.method} if is_spectrum else {}
        return Unlabelled(records, request.coordinates(), attrs)


SUMMARY = Report(Request(), variables.SUMMARY)
BINNING = Report(Request(summary=False, binning=True), variables.BINNING)
MODES = Report(Request(modes=True), (*variables.MODES, variables.STATUS))


def spectrum_report(
    method: Method = "likelihood",
    ratio: float | None = None,
    min_bins: int | None = None,
) -> Report:
    """That of `spectrum`, or an error for its arguments."""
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


def sized(request: Request, meta: Meta, length: int, n_parts: int = 1) -> Request:
    """A request for these chains."""
    several = math.prod(meta.sizes[dim] for dim in meta.pooled) > 1
    longest_bin = length if several else length // 2
    return replace(
        request,
        length=length,
        n_levels=max(longest_bin.bit_length(), 1),
        is_complex=n_parts == 2,
        skipna=meta.skipna,
    )


def with_modes(spectrum: xr.Dataset, modes: xr.Dataset) -> xr.Dataset:
    """A spectrum with the result of `modes` for the same series."""
    if "n_modes" not in modes or modes["status"].sizes != spectrum["status"].sizes:
        raise ValueError("modes must be the result of modes() for the same series")
    xr.align(spectrum["status"], modes["status"], join="exact")
    names = {variable.name: variable.field for variable in variables.MODES}
    return spectrum.assign(modes[list(names)].rename(names | {"mode": "mode_index"}))
