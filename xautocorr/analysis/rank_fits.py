"""The usual fit of a pool's indicators and normal scores, and what follows from it."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.core import variables
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.records import (
    Records,
    Request,
    analyse,
    blank_non_finite,
    columns_of,
)
from xautocorr.core.status import Status
from xautocorr.core.weighted_records import analyse_weighted
from xautocorr.engine import rank_passes
from xautocorr.engine.pools import Analysis, analyse_pools
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.selection import Chains
from xautocorr.results.labelling import Unlabelled
from xautocorr.results.report import BATCH, sized

_RANKS = variables.record(variables.RANKS, {})
# Effective samples that must lie beyond a quantile. Its error is read off an interval
# of ±2/√k of those k, which with fewer spans too much of the tail to be linear.
_MIN_BEYOND = 20.0
# The quantiles of `ess_tail`.
_TAILS = np.array([0.05, 0.95])
_NO_R_HAT = Status.NON_FINITE | Status.NO_DATA | Status.CONSTANT


def quantiles(levels: Floats, chains: Chains) -> Unlabelled:
    """The results `variables.QUANTILE`."""
    dtype = variables.record(variables.QUANTILE, {"quantile": len(levels)})
    passes = functools.partial(rank_passes.quantile_passes, levels=levels)
    conclude = functools.partial(_quantiles, levels, dtype, _Fit.of(chains))
    analysis = Analysis(passes, conclude, dtype, BATCH // len(levels))
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(analyse_pools(analysis, samples, layout), {"quantile": levels})


def diagnostics(chains: Chains) -> Unlabelled:
    """The results `variables.RANKS`."""
    passes = functools.partial(rank_passes.rank_passes, levels=_TAILS)
    conclude = functools.partial(_diagnostics, _Fit.of(chains))
    analysis = Analysis(passes, conclude, _RANKS, BATCH // (1 + len(_TAILS)))
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(analyse_pools(analysis, samples, layout))


class _Fit(NamedTuple):
    """That of `summary`, for several series that are made from the same samples."""

    request: Request
    is_weighted: bool

    @classmethod
    def of(cls, chains: Chains) -> "_Fit":
        request = sized(Request(), chains.meta, chains.samples.length)
        return cls(request, chains.samples.weights is not None)

    def __call__(self, states: Floats) -> Records:
        """Records (series, k) of states (series, replica, k, field)."""
        n_series, n_replicas, k, width = states.shape
        rows = states.swapaxes(1, 2).reshape(n_series * k, n_replicas, 1, width)
        if self.is_weighted:
            return analyse_weighted(rows, self.request, None).reshape(n_series, k)
        return analyse(rows, self.request).reshape(n_series, k)


def _quantiles(
    levels: Floats,
    dtype: np.dtype[np.void],
    fit: _Fit,
    distributions: NDArray[Any],
    states: Floats,
) -> Records:
    fitted, records = fit(states), np.zeros(len(states), dtype)
    for known, own, record in zip(distributions.flat, fitted, records, strict=True):
        record["value"] = values = known.quantiles(levels)
        record["std_error"] = known.errors(levels, values, own["std_error"], own["ess"])
    records["ess"] = fitted["ess"]
    records["status"] = _status(fitted, levels, fit.is_weighted)
    blank_non_finite(columns_of(records), records["status"])
    return records


def _diagnostics(fit: _Fit, sums: Floats, states: Floats) -> Records:
    fitted, records = fit(states), np.zeros(len(states), _RANKS)
    each = _status(fitted, np.array([0.5, *_TAILS]), False)
    records["status"] = status = np.bitwise_or.reduce(each, axis=1)
    records["ess_bulk"] = _best_ess(fitted)[:, 0]
    records["ess_tail"] = _best_ess(fitted)[:, 1:].min(axis=1)
    r_hat = rank_passes.r_hat(sums)
    records["r_hat_rank"] = np.where(status & _NO_R_HAT.value, np.nan, r_hat)
    return records


def _best_ess(fitted: Records) -> Floats:
    """As Stan reports it: the best estimate, which no doubt has lowered."""
    return np.asarray(fitted["n_samples"] / fitted["tau_int"])


def _status(fitted: Records, levels: Floats, is_weighted: bool) -> Integers:
    """No spectrum is reported, and only weights can give an indicator a heavy tail.

    Otherwise `HEAVY_TAILS` means that its events are few, which a longer run cures.
    """
    flags, ess = fitted["status"], _best_ess(fitted)
    heavy = 0 if is_weighted else Status.HEAVY_TAILS.value
    few = (ess * np.minimum(levels, 1 - levels) < _MIN_BEYOND) | (flags & heavy > 0)
    status = flags & ~(heavy | Status.POOR_FIT.value) | Status.TOO_SHORT.value * few
    return np.asarray(status)
