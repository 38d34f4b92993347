"""Results as labelled datasets."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xautocorr.core.fit import gls
from xautocorr.core.records import MODE_RESULTS, Request
from xautocorr.core.states import layout as st
from xautocorr.engine.source import Array
from xautocorr.engine.state_blocks import analyse_states
from xautocorr.inputs.arguments import count
from xautocorr.inputs.chain_labels import Meta, clashing
from xautocorr.inputs.containers import Key
from xautocorr.results.descriptions import describe, shared_attrs

Method: TypeAlias = Literal["likelihood", "gls"]
OSCILLATION = (
    "weight_oscillating",
    "oscillation_frequency",
    "oscillation_quality",
    "oscillation_inertia",
)
# Results that release 0.1.0 lacks. It took labels of these names, so they give way.
_YIELDING = ("tau_int_lower", "tau_int_upper", *OSCILLATION)


@dataclass(frozen=True)
class Report:
    """A choice of results: those of `summary`, of `binning`, or the whole spectrum."""

    summary: bool = True
    binning: bool = True
    method: Method = "likelihood"
    ratio: float | None = None
    min_bins: int | None = None
    modes: bool = False

    def __post_init__(self) -> None:
        if self.method not in ("likelihood", "gls"):
            raise ValueError(
                f'method must be "likelihood" or "gls", not {self.method!r}'
            )
        if self.method != "gls" and (self.ratio, self.min_bins) != (None, None):
            raise ValueError('ratio and min_bins are options of method="gls"')
        if self.ratio is not None and not 1.01 <= self.ratio < math.inf:
            raise ValueError(
                f"ratio must be finite and at least 1.01, not {self.ratio}"
            )
        if self.min_bins is not None:
            count("min_bins", self.min_bins, 2)

    def check(self, key: Key, meta: Meta) -> None:
        """Refuse a variable whose labels clash with these results."""
        axes = self.request(meta, 0, (1, st.width(0))).axes()
        names = [name for name in axes if name not in _YIELDING]
        meta.check_free([*names, *(dim for dims in axes.values() for dim in dims)], key)
        if self == MODES:
            meta.check_free([*MODE_RESULTS, "mode"], key)

    def build(self, key: Key, meta: Meta, states: Array, length: int) -> xr.Dataset:
        """The results of states (*meta.dims, part, field) of chains this long."""
        self.check(key, meta)
        request = self.request(meta, length, states.shape)
        columns = _columns(request, meta, states)
        units = meta.attrs.get("units")
        variables = {
            name: ((*meta.series_dims, *axes), columns[name], describe(name, units))
            for name, axes in request.axes().items()
        }
        for name in clashing(variables, meta.labels, key):
            del variables[name]
        attrs = shared_attrs(meta, key)
        if self.binning:
            sizes = 2 ** np.arange(request.n_levels)
            variables["bin_size"] = (("bin_size",), sizes, describe("bin_size"))
        if self.binning and self.summary:
            mesh = request.timescales()
            variables["timescale"] = (("timescale",), mesh, describe("timescale"))
            attrs["method"] = self.method
        return xr.Dataset(variables, meta.series_coords.coords, attrs)

    def request(self, meta: Meta, length: int, shape: tuple[int, ...]) -> Request:
        """The same in the lower layers' terms, for states of this shape."""
        several = math.prod(meta.sizes[dim] for dim in meta.pooled) > 1
        longest_bin = length if several else length // 2
        return Request(
            length=length,
            n_levels=min(max(longest_bin.bit_length(), 1), st.n_levels(shape[-1])),
            is_complex=shape[-2] == 2,
            pooled=bool(meta.pooled),
            skipna=meta.skipna,
            summary=self.summary,
            binning=self.binning,
            method=self.method,
            ratio=self.ratio or gls.RATIO,
            min_bins=self.min_bins or gls.MIN_BINS,
            modes=self.modes,
        )


SUMMARY = Report(binning=False)
MODES = Report(binning=False, modes=True)
BINNING = Report(summary=False)


def anonymous_summary(
    meta: Meta, states: Array, length: int
) -> dict[str, xr.DataArray]:
    """The summary as a step towards other results: no coordinates, and no clashes."""
    columns = _columns(SUMMARY.request(meta, length, states.shape), meta, states)
    return {name: xr.DataArray(x, dims=meta.series_dims) for name, x in columns.items()}


def _columns(request: Request, meta: Meta, states: Array) -> dict[str, Array]:
    order = meta.axes([*meta.series_dims, *meta.pooled])
    states = states.transpose((*order, len(order), len(order) + 1))
    return analyse_states(states, len(meta.pooled), request)
