"""The results that come from the fit: from chains or from their states to records."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import xarray as xr

from xautocorr.core import variables
from xautocorr.core.checks import shared_noise
from xautocorr.core.checks.verdict import widen
from xautocorr.core.compiled import Floats
from xautocorr.core.fit import gls
from xautocorr.core.records import Method, Records, Request, analyse, columns_of
from xautocorr.core.states import layout as st
from xautocorr.core.states import segments
from xautocorr.core.variables import Group
from xautocorr.core.weighted_records import analyse_weighted
from xautocorr.engine.blocks import Samples
from xautocorr.engine.mapping import map_series
from xautocorr.engine.reducers import Binning, Linearising, Moments
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.options import count
from xautocorr.inputs.selection import Chains
from xautocorr.results.labelling import Unlabelled

# Chains in one task of the fit: enough to hide dask's overhead, few enough to spread.
BATCH = 1024
# Steps in each of the `replica_bins`, which are then smaller than the samples.
_SHORTEST_BIN = 8
# The results of `modes` as plots get them, under names apart from a spectrum's.
MODES_IN_A_SPECTRUM = tuple(
    v._replace(name=v.field, prefix="", axes=("mode_index",) * len(v.axes))
    for v in variables.MODES
)
# What the samples say of the error bar and their states do not, as (*chains, ...).
Evidence: TypeAlias = Mapping[str, Array]


class Reduced(NamedTuple):
    """All that the fit needs of some chains."""

    meta: Meta
    states: Array
    """(*meta.dims, part, field)"""
    length: int
    evidence: Evidence = MappingProxyType({})
    is_plain: bool = True
    """If not, the states are the packed sums of weighted samples or of angles."""
    period: float | None = None
    skipped: int = 0
    """Samples that were sliced off each chain, and that its state does not count."""


def reduced(chains: Chains, compared: bool) -> Reduced:
    """Read the samples once, and once before if their cut is automatic.

    With `compared`, gather what only the error bars need.
    """
    chains = after_burn_in(chains)
    samples, meta, period = chains.samples, chains.meta, chains.period
    reduction = (
        Binning.of(samples) if chains.is_plain else Linearising.of(samples, period)
    )
    more = replica_bins(samples, meta) if compared else []
    states, *bins = reduce_steps(samples, reduction, *more)
    evidence = {"bins": bins[0]} if bins else {}
    if compared and chains.transient_widening is not None:
        evidence["transient"] = chains.transient_widening
    return Reduced(
        meta, states, samples.length, evidence, chains.is_plain, period, meta.skipped
    )


class Report(NamedTuple):
    """What to compute, and which of it to show."""

    request: Request
    shown: Group

    def of_chains(self, chains: Chains) -> Unlabelled:
        return self.of_reduced(reduced(chains, self.request.summary))

    def of_states(self, meta: Meta, states: Array, length: int) -> Unlabelled:
        return self.of_reduced(Reduced(meta, states, length))

    def of_reduced(self, chains: Reduced) -> Unlabelled:
        meta, states, length, evidence, *_ = chains
        *_, n_parts, width = states.shape
        request = replace(
            sized(self.request, meta, length, n_parts), skipped=chains.skipped
        )
        fit: Callable[..., Records] = analyse
        if not chains.is_plain:
            # Even their binning curve is scaled by results of the summary.
            request = replace(request, summary=True)
            fit = functools.partial(analyse_weighted, period=chains.period)
        # Another code's table may have fewer levels.
        request = replace(request, n_levels=min(request.n_levels, st.n_levels(width)))
        each = functools.partial(_fitted, fit, request, tuple(evidence))
        arrays = [states, *evidence.values()]
        records = map_series(each, arrays, meta.layout, request.dtype(), batch=BATCH)
        is_spectrum = self.request.summary and self.request.binning
        attrs = {"method": request.method} if is_spectrum else {}
        return Unlabelled(records, request.coordinates(), attrs)


def _fitted(
    fit: Callable[..., Records],
    request: Request,
    names: Sequence[str],
    states: Floats,
    *evidence: Floats,
) -> Records:
    given = dict(zip(names, evidence, strict=True))
    records = fit(states, request, bins=given.get("bins"))
    if "transient" in given:
        widen(columns_of(records), given["transient"].max(1, initial=1.0))
    return records


def replica_bins(samples: Samples, meta: Meta) -> list[Moments]:
    """The reduction that shows whether replicas are correlated, if there are any."""
    if meta.n_replicas < 2:
        return []
    n_bins = min(max(samples.length // _SHORTEST_BIN, 1), shared_noise.N_BINS)
    edges = segments.even_edges(samples.length, n_bins)
    return [Moments.of(samples, edges, segments.plain_means)]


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
    request = request.for_chains(length, meta.n_replicas, n_parts)
    return replace(request, skipna=meta.skipna)


def with_modes(spectrum: xr.Dataset, modes: xr.Dataset) -> xr.Dataset:
    """A spectrum with the result of `modes` for the same series."""
    if "n_modes" not in modes or modes["status"].sizes != spectrum["status"].sizes:
        raise ValueError("modes must be the result of modes() for the same series")
    xr.align(spectrum["status"], modes["status"], join="exact")
    names = {variable.name: variable.field for variable in variables.MODES}
    return spectrum.assign(modes[list(names)].rename(names | {"mode": "mode_index"}))
