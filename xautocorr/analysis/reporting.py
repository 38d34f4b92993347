"""From the arguments of an analysis to the results of each variable."""

import functools
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.core.checks import weighted
from xautocorr.core.checks.verdict import CLEAR_OF_ZERO, MIN_VALID, is_rounding
from xautocorr.core.curves.curve import MIN_ESS
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array
from xautocorr.engine.state_blocks import map_states
from xautocorr.engine.weighted_blocks import Linearising, unweighted, zipped
from xautocorr.inputs.arguments import Chains
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Data, Key
from xautocorr.inputs.cuts import cuts_of
from xautocorr.inputs.weighting import (
    Period,
    Weighted,
    Weights,
    periods,
    with_weights,
)
from xautocorr.results.advice import after, warn_if_flagged
from xautocorr.results.report import Report, anonymous_summary
from xautocorr.storage import pieces

PART = "_part"
# The results that are in proportion to tau_int.
_TAU = ("tau_int", "tau_naive", "tau_corrected", "tau_fit")


def results_of(
    report: Report,
    data: Data,
    chains: dict[Key, Chains],
    weights: Weights,
    period: Period,
) -> dict[Key, xr.Dataset]:
    """The results of the chains of `data`, with one warning for those flagged."""
    variables = with_weights(data, chains, weights)
    turns = periods(data, list(variables), period)
    for key, variable in variables.items():
        report.check(key, variable.chains.meta)
    results = {}
    for key, variable in variables.items():
        if variable.weights is None and turns[key] is None:
            piece = pieces.read(variable.chains, 0)
            results[key] = report.build(key, piece.meta, piece.states, piece.stop)
        else:
            results[key] = _linearised(report, key, variable, turns[key])
    if report.summary:
        bridged = all(variable.weights is not None for variable in variables.values())
        cures = after(next(iter(chains.values())).meta.discard)
        warn_if_flagged((r["status"] for r in results.values()), bridged, cures)
    return results


def linearised_states(
    meta: Meta, sums: Array, length: int, period: float | None
) -> tuple[Array, Array, dict[str, xr.DataArray]]:
    """The two states of `weighted.linearise`, and its fields (*series, PART)."""
    pooled, width = meta.axes(meta.pooled), st.width(length)
    if isinstance(sums, da.Array):
        sums = sums.rechunk(dict.fromkeys(pooled, -1))
    linearise = functools.partial(
        weighted.linearise, pooled=pooled, period=period, skipna=meta.skipna
    )
    shape = sums.shape[-2], 2 * width + len(weighted.FIELDS)
    blocks = map_states(linearise, shape, sums)
    shared = xr.DataArray(blocks[..., 2 * width :], dims=(*meta.dims, PART, "_field"))
    shared = shared.isel(dict.fromkeys(meta.pooled, slice(1)))
    shared = shared.sum(meta.pooled, skipna=False)
    fields = {name: shared[..., k] for k, name in enumerate(weighted.FIELDS)}
    return blocks[..., :width], blocks[..., width : 2 * width], fields


def _linearised(
    report: Report, key: Key, variable: Weighted, period: float | None
) -> xr.Dataset:
    """The results of the linearised series, restated for the samples themselves."""
    meta, records = (
        variable.chains.meta,
        zipped(variable.chains.source, variable.weights),
    )
    begin = None
    if meta.discard == "auto":
        begin = cuts_of(Chains(unweighted(records, period), meta))
        (records,) = read_again([records], [begin])
    sums = reduce_steps(records, Linearising.of(records, period), begin)
    length = records.shape[-1]
    series, along_states, own = linearised_states(meta, sums, length, period)

    lenient = replace(meta, skipna=True)  # `linearise` knows which NaN have no weight.
    result = report.build(key, lenient, series, length)
    status = own["status"][..., 0].astype(np.int16)
    if period is not None:
        along = anonymous_summary(lenient, along_states, length)
        unclear = along["average"] <= CLEAR_OF_ZERO * along["std_error"]
        status = status | Status.NONLINEAR.value * unclear
        shown = along["status"].where(along["status"] & Status.ROUNDING.value == 0, 0)
        status = status | shown & (Status.DRIFT | Status.REPLICAS_DISAGREE).value
    average = own["average"][..., 0]
    if sums.shape[-2] == 2:
        average = average + 1j * own["average"][..., 1]
    rounded = is_rounding(result["std_error"], period or average)
    status = status | Status.ROUNDING.value * rounded
    variance = own["variance"].sum(PART, skipna=False)
    skipped = meta.skipped * np.prod([meta.sizes[d] for d in meta.pooled], dtype=int)
    return restated(
        result, average, variance, own["n_samples"][..., 0], status, skipped
    )


def restated(
    result: xr.Dataset,
    average: xr.DataArray,
    variance: xr.DataArray,
    n_samples: xr.DataArray,
    status: xr.DataArray,
    skipped: int,
) -> xr.Dataset:
    """Keep `std_error`, and let `tau_int` give it from this variance and this count."""
    valid = n_samples / result["n_samples"].clip(min=1)
    factor = valid * result["variance"] / variance.where(variance > 0)
    tau_int = result["tau_int"] * factor
    needs = (result["n_required"] * valid, MIN_ESS * tau_int)
    n_required = np.ceil(np.maximum(*needs).clip(min=MIN_VALID))
    status = (
        status | result["status"] | Status.TOO_SHORT.value * (n_samples < n_required)
    )
    changed = {
        **{
            name: result[name] * factor for name in result if str(name).startswith(_TAU)
        },
        "average": average,
        "variance": variance,
        "n_samples": n_samples,
        "ess": n_samples / tau_int,
        "status": status,
        "n_required": n_required,
        "n_discarded": result["n_discarded"] + skipped,
    }
    sound = status & Status.NON_FINITE.value == 0
    for name, old in result.data_vars.items():
        new = changed.get(name, old)
        new = new.where(sound) if old.dtype.kind in "fc" else new.astype(old.dtype)
        result[name] = old.copy(data=new.transpose(*old.dims).data)
    return result
