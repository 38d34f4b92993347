"""This module fits a pool's indicators and normal scores, and derives the results.

`rank_passes` defines those series, and gives their sums.
"""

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

_RANKS_DTYPE = variables.record(variables.RANKS, {})
# A quantile is flagged `TOO_SHORT` if fewer effective samples than this lie beyond it.
# With k of them, its error is read off an interval that spans the share ±2/√k of the
# tail's probability. For small k, the quantile function is not linear over that.
_MIN_TAIL_ESS = 20.0
# `ess_tail` is taken at these quantiles.
_TAIL_PROBABILITIES = np.array([0.05, 0.95])


def quantiles(probabilities: Floats, chains: Chains) -> Unlabelled:
    """Compute the results `variables.QUANTILE` at these probabilities."""
    dtype = variables.record(variables.QUANTILE, {"quantile": len(probabilities)})
    passes = functools.partial(rank_passes.quantile_passes, probabilities=probabilities)
    conclude = functools.partial(_quantiles, probabilities, dtype, _request(chains))
    analysis = Analysis(passes, conclude, dtype, BATCH // (1 + len(probabilities)))
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(
        analyse_pools(analysis, samples, layout), {"quantile": probabilities}
    )


def diagnostics(chains: Chains) -> Unlabelled:
    """Compute the results `variables.RANKS`."""
    passes = functools.partial(
        rank_passes.rank_passes, probabilities=_TAIL_PROBABILITIES
    )
    conclude = functools.partial(_diagnostics, _request(chains))
    analysis = Analysis(
        passes, conclude, _RANKS_DTYPE, BATCH // (1 + len(_TAIL_PROBABILITIES))
    )
    samples, layout = after_burn_in(chains).samples, chains.meta.layout
    return Unlabelled(analyse_pools(analysis, samples, layout))


def _request(chains: Chains) -> Request:
    return request_for_chains(Request(), chains.meta, chains.samples.length)


@np.errstate(all="ignore")
def _fit_indicators(
    request: Request,
    probabilities: Floats,
    is_weighted: bool,
    states: Floats,
    bridged: Any,
) -> Records:
    """Fit the sums (series, replica, k, ...) of k indicators or scores.

    Return a record for each series and each of the probabilities, flagged if too few
    effective samples lie beyond that quantile. If k exceeds the number of
    probabilities, the last entry holds the clipped samples. Each indicator then also
    takes over that entry's checks for a transient and for unwritten chunks.
    """
    n_series, n_replicas, k, width = states.shape
    sums = ChainSums(
        states.swapaxes(1, 2).reshape(n_series * k, n_replicas, 1, width),
        bridged.swapaxes(1, 2).reshape(n_series * k, n_replicas, 1),
    )
    evidence = evidence_of(request, sums)
    if k > len(probabilities):
        evidence = evidence.with_checks(
            transient=_worse_with_last(evidence.checks["transient"], k),
            unwritten=_worse_with_last(evidence.checks["unwritten"], k),
        )
    tail_probability = np.tile(
        np.resize(np.minimum(probabilities, 1 - probabilities), k), n_series
    )
    has_too_few = _best_ess(evidence.columns) * tail_probability < _MIN_TAIL_ESS
    if not is_weighted:
        # Without weights an indicator is bounded, so a high kurtosis only means that it
        # seldom changes. A longer run cures that, so the flag becomes TOO_SHORT.
        has_too_few |= evidence.has(Status.HEAVY_TAILS)
        evidence = evidence.with_checks(tails=Check())
    evidence = evidence.with_checks(
        beyond=Check.flagging(Status.TOO_SHORT, has_too_few)
    )
    records = as_records(decide(evidence), request.dtype())
    return records.reshape(n_series, k)[:, : len(probabilities)]


def _worse_with_last(check: Check, k: int) -> Check:
    """Make each indicator's check at least as severe as that of the clipped samples.

    Each series has k consecutive entries, of which the last is its clipped samples.
    Every entry gets the larger of the two factors, and the flags of both.
    """
    factor, flags = (x.reshape(-1, k) for x in np.broadcast_arrays(*check[:2]))
    return Check(
        np.fmax(factor, factor[:, -1:]).ravel(), (flags | flags[:, -1:]).ravel()
    )


def _quantiles(
    probabilities: Floats,
    dtype: np.dtype[np.void],
    request: Request,
    distributions: NDArray[Any],
    *sums: Any,
) -> Records:
    fitted = _fit_indicators(
        request, probabilities, not request.averaging.is_plain, *sums
    )
    records = np.zeros(len(fitted), dtype)
    for distribution, indicator, record in zip(
        distributions.flat, fitted, records, strict=True
    ):
        record["value"] = values = distribution.quantiles(probabilities)
        record["std_error"] = distribution.errors(
            probabilities, values, indicator["std_error"], indicator["ess"]
        )
    records["ess"], records["status"] = fitted["ess"], fitted["status"]
    blank_non_finite(columns_of(records), records["status"])
    return records


def _diagnostics(request: Request, half_sums: Floats, *sums: Any) -> Records:
    fitted = _fit_indicators(
        request, np.array([0.5, *_TAIL_PROBABILITIES]), False, *sums
    )
    records = np.zeros(len(fitted), _RANKS_DTYPE)
    records["status"] = status = np.bitwise_or.reduce(fitted["status"], axis=1)
    records["ess_bulk"] = _best_ess(fitted)[:, 0]
    records["ess_tail"] = _best_ess(fitted)[:, 1:].min(axis=1)
    r_hat = rank_passes.r_hat(half_sums)
    records["r_hat_rank"] = np.where(status & WITHOUT_TAU_INT.value, np.nan, r_hat)
    return records


def _best_ess(fitted: Any) -> Floats:
    """Return N / tau_int, as Stan does, without the widening that lowers our `ess`."""
    return np.asarray(fitted["n_samples"] / fitted["tau_int"])
