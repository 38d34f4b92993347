"""This module fits a pool's indicators and normal scores, and derives the results."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr import variables
from xautocorr.checks.evidence import Check, decide
from xautocorr.checks.records import (
    Records,
    Request,
    as_records,
    blank_non_finite,
    columns_of,
    evidence_of,
)
from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.selection import Chains
from xautocorr.log_binning.chain_sums import ChainSums
from xautocorr.ranks import rank_passes
from xautocorr.ranks.pools import Analysis, analyse_pools
from xautocorr.results.labelling import Unlabelled
from xautocorr.states.report import BATCH, request_for_chains
from xautocorr.status import WITHOUT_TAU_INT, Status

_RANKS = variables.record(variables.RANKS, {})
# This many effective samples must lie beyond a quantile. With k of them, its error is
# read off an interval of ±2/√k of those k. With fewer, that interval spans too much of
# the tail to be linear.
_MIN_BEYOND = 20.0
# `ess_tail` is taken at these quantiles.
_TAILS = np.array([0.05, 0.95])


def quantiles(levels: Floats, chains: Chains) -> Unlabelled:
    """Compute the results `variables.QUANTILE` at the probabilities `levels`."""
    dtype = variables.record(variables.QUANTILE, {"quantile": len(levels)})
    passes = functools.partial(rank_passes.quantile_passes, levels=levels)
    conclude = functools.partial(_quantiles, levels, dtype, _request(chains))
    analysis = Analysis(passes, conclude, dtype, BATCH // (1 + len(levels)))
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(analyse_pools(analysis, samples, layout), {"quantile": levels})


def diagnostics(chains: Chains) -> Unlabelled:
    """Compute the results `variables.RANKS`."""
    passes = functools.partial(rank_passes.rank_passes, levels=_TAILS)
    conclude = functools.partial(_diagnostics, _request(chains))
    analysis = Analysis(passes, conclude, _RANKS, BATCH // (1 + len(_TAILS)))
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(analyse_pools(analysis, samples, layout))


def _request(chains: Chains) -> Request:
    return request_for_chains(Request(), chains.meta, chains.samples.length)


@np.errstate(all="ignore")
def _fitted(
    request: Request, levels: Floats, shows_weights: bool, states: Floats, bridged: Any
) -> Records:
    """Fit the sums (series, replica, k, ...) of k indicators or scores.

    Return a record for each series and each quantile in `levels`. Enough effective
    samples must lie beyond that quantile. If k exceeds the number of quantiles, the
    last entry holds the clipped samples. The indicators then share its checks for a
    transient and for unwritten chunks.
    """
    n_series, n_replicas, k, width = states.shape
    sums = ChainSums(
        states.swapaxes(1, 2).reshape(n_series * k, n_replicas, 1, width),
        bridged.swapaxes(1, 2).reshape(n_series * k, n_replicas, 1),
    )
    evidence = evidence_of(request, sums)
    if k > len(levels):
        evidence = evidence.with_checks(
            transient=_with_last(evidence.checks["transient"], k),
            unwritten=_with_last(evidence.checks["unwritten"], k),
        )
    share_beyond = np.tile(np.resize(np.minimum(levels, 1 - levels), k), n_series)
    few = _best_ess(evidence.columns) * share_beyond < _MIN_BEYOND
    if not shows_weights:
        # Only weights give an indicator a heavy tail. Otherwise its events are few,
        # which a longer run cures.
        few |= evidence.has(Status.HEAVY_TAILS)
        evidence = evidence.with_checks(tails=Check())
    evidence = evidence.with_checks(beyond=Check.flagging(Status.TOO_SHORT, few))
    records = as_records(decide(evidence), request.dtype())
    return records.reshape(n_series, k)[:, : len(levels)]


def _with_last(check: Check, k: int) -> Check:
    """Give each series the worse of its check and the last check in its group of k."""
    factor, flags = (x.reshape(-1, k) for x in np.broadcast_arrays(*check[:2]))
    return Check(
        np.fmax(factor, factor[:, -1:]).ravel(), (flags | flags[:, -1:]).ravel()
    )


def _quantiles(
    levels: Floats,
    dtype: np.dtype[np.void],
    request: Request,
    distributions: NDArray[Any],
    *sums: Any,
) -> Records:
    fitted = _fitted(request, levels, not request.averaging.is_plain, *sums)
    records = np.zeros(len(fitted), dtype)
    for distribution, indicator, record in zip(
        distributions.flat, fitted, records, strict=True
    ):
        record["value"] = values = distribution.quantiles(levels)
        record["std_error"] = distribution.errors(
            levels, values, indicator["std_error"], indicator["ess"]
        )
    records["ess"], records["status"] = fitted["ess"], fitted["status"]
    blank_non_finite(columns_of(records), records["status"])
    return records


def _diagnostics(request: Request, half_sums: Floats, *sums: Any) -> Records:
    fitted = _fitted(request, np.array([0.5, *_TAILS]), False, *sums)
    records = np.zeros(len(fitted), _RANKS)
    records["status"] = status = np.bitwise_or.reduce(fitted["status"], axis=1)
    records["ess_bulk"] = _best_ess(fitted)[:, 0]
    records["ess_tail"] = _best_ess(fitted)[:, 1:].min(axis=1)
    r_hat = rank_passes.r_hat(half_sums)
    records["r_hat_rank"] = np.where(status & WITHOUT_TAU_INT.value, np.nan, r_hat)
    return records


def _best_ess(fitted: Any) -> Floats:
    """Return the ESS as Stan reports it: the best estimate, not lowered for doubt."""
    return np.asarray(fitted["n_samples"] / fitted["tau_int"])
