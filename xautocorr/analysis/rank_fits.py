"""The usual fit of a pool's indicators and normal scores, and what follows from it."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.analysis.reporting import linearised_states
from xautocorr.core.checks.verdict import MIN_VALID
from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.curves.curve import MIN_ESS
from xautocorr.core.ranks.distribution import Distribution
from xautocorr.core.status import Status
from xautocorr.engine.pools import Pool, each
from xautocorr.engine.rank_passes import quantile_passes, rank_passes
from xautocorr.engine.source import Array
from xautocorr.inputs.chain_labels import Meta
from xautocorr.results.report import anonymous_summary

QUANTILE = ("value", "std_error", "ess", "status")
DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat_rank", "status")

# Effective samples that must lie beyond a quantile. Its error is read off an interval
# of ±2/√k of those k, which with fewer spans too much of the tail to be linear.
_MIN_BEYOND = 20.0
# The quantiles of `ess_tail`.
_TAILS = np.array([0.05, 0.95])
_NO_R_HAT = Status.NON_FINITE | Status.NO_DATA | Status.CONSTANT


def quantiles(levels: Floats, skipna: bool, pool: Pool) -> Array:
    """The results (*series, level × `QUANTILE`)."""
    known, states = quantile_passes(pool, levels)
    conclude = functools.partial(_quantiles, levels, pool.is_weighted)
    columns = _fitted(pool, states, skipna)
    return _concluded(pool, conclude, len(QUANTILE) * len(levels), columns, known)


def diagnostics(skipna: bool, pool: Pool) -> Array:
    """The results (*series, `DIAGNOSTICS`)."""
    r_hat, states = rank_passes(pool, _TAILS)
    columns = [*_fitted(pool, states, skipna), r_hat[..., None]]
    return _concluded(pool, _diagnostics, len(DIAGNOSTICS), columns)


def _fitted(pool: Pool, states: Array, skipna: bool) -> list[Array]:
    """Error, ESS and status (*series, k) of states (*series, *replicas, k, field)."""
    states, length = states[..., None, :], pool.samples.shape[-1]
    sizes: dict[Hashable, int] = {f"_{k}": n for k, n in enumerate(states.shape[:-2])}
    meta = Meta(sizes, xr.Dataset(), {}, tuple(sizes)[pool.n_series : -1], skipna)
    if pool.is_weighted:
        result = _weighted(meta, states, length)
    else:
        result = anonymous_summary(meta, states, length)
    return [result[name].data for name in ("std_error", "ess", "status")]


def _weighted(meta: Meta, sums: Array, length: int) -> dict[str, xr.DataArray]:
    """As `summary` does with weights: the fit is that of the linearised series."""
    series, _, fields = linearised_states(meta, sums, length, None)
    result = anonymous_summary(replace(meta, skipna=True), series, length)
    own = {name: field[..., 0] for name, field in fields.items()}
    error = result["std_error"]
    ess = own["variance"] / error.where(error > 0) ** 2
    short = (own["n_samples"] < MIN_VALID) | (ess < MIN_ESS)
    status = result["status"] | own["status"].astype(np.int16)
    status = status | Status.TOO_SHORT.value * (short & (error > 0))
    return {"std_error": error, "ess": ess, "status": status}


def _concluded(
    pool: Pool,
    conclude: Callable[..., Floats],
    width: int,
    columns: Sequence[Array],
    *known: Array,
) -> Array:
    """`conclude(*known, *columns)` of each series, with columns (*series, k)."""
    n_pooled = pool.samples.ndim - 1 - pool.n_series
    expand: Any = (..., *(None,) * n_pooled, slice(None))
    squeeze: Any = (..., *(0,) * n_pooled, slice(None))
    expanded = (column[expand] for column in columns)
    table: Array = each(conclude, *known, *expanded, width=width)[squeeze]
    return table


def _quantiles(
    levels: Floats,
    is_weighted: bool,
    known: Distribution,
    spreads: Floats,
    ess: Floats,
    flags: Integers,
) -> Floats:
    values = known.quantiles(levels)
    errors = known.errors(levels, values, spreads, ess)
    status = _status(flags, ess, levels, is_weighted)
    table = np.array([values, errors, ess, status])
    table[:-1, status & Status.NON_FINITE.value > 0] = np.nan
    return table.T.ravel()


def _diagnostics(_: Floats, ess: Floats, flags: Integers, r_hat: Floats) -> Floats:
    levels = np.array([0.5, *_TAILS])
    status = np.bitwise_or.reduce(_status(flags, ess, levels, False))
    known = np.nan if status & _NO_R_HAT.value else r_hat.item()
    return np.array([ess[0], ess[1:].min(), known, status])


def _status(
    flags: Integers, ess: Floats, levels: Floats, is_weighted: bool
) -> Integers:
    """No spectrum is reported, and only weights can give an indicator a heavy tail.

    Otherwise `HEAVY_TAILS` means that its events are few, which a longer run cures.
    """
    heavy = 0 if is_weighted else Status.HEAVY_TAILS.value
    few = (ess * np.minimum(levels, 1 - levels) < _MIN_BEYOND) | (flags & heavy > 0)
    status = flags & ~(heavy | Status.POOR_FIT.value) | Status.TOO_SHORT.value * few
    return np.asarray(status)
