"""A jackknife over bins, whose pseudo-values are then analysed as a chain.

Along `RESAMPLE` come the averages; the averages with every series nudged; the same with
only those nudged that have each inherited fault; probes of the averages' scatter; the
averages without each bin; and the same as if the samples had random signs about their
average, which takes their autocorrelation away.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.core.checks.verdict import MIN_VALID
from xautocorr.core.curves.curve import MIN_ESS
from xautocorr.core.resampling import pseudovalues
from xautocorr.core.resampling.pseudovalues import Numbers
from xautocorr.core.status import Status
from xautocorr.derived.bins import BIN, REPLICA, Binned, over_series, summary_of
from xautocorr.engine.blocks import Samples
from xautocorr.inputs.arrays import source_of
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.selection import Chains
from xautocorr.results.labelling import Unlabelled
from xautocorr.results.report import SUMMARY

RESAMPLE = "resample"
# Faults of a series that bins can hide. A value has those of the series it depends on.
_INHERITED = (Status.NO_DATA, Status.GAPS, Status.DRIFT)
_ALL_NUDGED, _FIRST_FAULT, _FIRST_PROBE = 1, 2, 2 + len(_INHERITED)
_FIRST_BIN = _FIRST_PROBE + pseudovalues.N_PROBES
# Values that differ by less than this share differ only in their order of operations.
_ROUNDING = 1e-13
_LAST_DIGITS = 16 * np.finfo(float).eps

Function = Callable[[xr.Dataset], xr.DataArray]


def resampled(bins: Binned, seed: int) -> xr.DataArray:
    """The averages of one variable along `RESAMPLE`."""
    counts, averages, summary, half = bins
    # Nudges differ from series to series, so that no function cancels them.
    shares = np.random.default_rng(seed).uniform(0.5, 1.0, summary["status"].shape)
    nudge = summary["std_error"].fillna(1.0) * xr.DataArray(
        shares, dims=summary["status"].dims
    )
    return over_series(
        _resample,
        [counts, averages, *half, summary["average"], nudge, summary["status"]],
        [[REPLICA, BIN]] * 4 + [[]] * 3,
        {RESAMPLE: _FIRST_BIN + 2 * counts.sizes[REPLICA] * counts.sizes[BIN]},
        averages.dtype,
    )


def _resample(
    counts: Numbers,
    averages: Numbers,
    half_counts: Numbers,
    half_averages: Numbers,
    average: Numbers,
    nudge: Numbers,
    status: Numbers,
) -> Numbers:
    average = np.asarray(average)
    nudged = np.nan_to_num(average) + nudge
    faulty = [np.where(status & flag.value, nudged, average) for flag in _INHERITED]
    without = pseudovalues.leave_one_out(counts, averages, average)
    with np.errstate(all="ignore"):
        probed = average[..., None] + pseudovalues.probes(average[..., None] - without)
        half = pseudovalues.excess_of(half_counts, half_averages, average)
        signed = 2 * half - pseudovalues.excess_of(counts, averages, average)
        shifts = signed / np.maximum(counts.sum((-2, -1), keepdims=True), 1)
        shuffled = average[..., None] - shifts.reshape(without.shape)
    first = np.stack([average, nudged, *faulty], -1)
    return np.concatenate([first, probed, without, shuffled], -1)


def apply(
    func: Function, averages: xr.Dataset, fixed: Mapping[Hashable, xr.DataArray]
) -> xr.DataArray:
    """The user's function along `RESAMPLE`, checked to treat its entries one by one.

    Such a function gives the same for an entry when all others are copies of it. One
    that takes a mean or a sum over every dimension does not.
    """
    values = _call(func, averages.assign(fixed))
    copies = xr.zeros_like(averages) + averages.isel({RESAMPLE: _ALL_NUDGED})
    checked = over_series(
        _check_apart,
        [values, _call(func, copies.assign(fixed))],
        [[RESAMPLE]] * 2,
        {RESAMPLE: values.sizes[RESAMPLE]},
        values.dtype,
    )
    return checked


def _call(func: Function, averages: xr.Dataset) -> xr.DataArray:
    with np.errstate(all="ignore"):
        values = func(averages)
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"func must return a DataArray that keeps the resampling dimension "
            f"{RESAMPLE!r}, not {type(values).__name__}"
        )
    if values.sizes.get(RESAMPLE) != averages.sizes[RESAMPLE]:
        raise ValueError(
            f"func must keep the resampling dimension {RESAMPLE!r}, but its result has "
            f"the sizes {dict(values.sizes)}; name the dimensions that it reduces, as "
            "in .sum('site')"
        )
    return values.astype(np.result_type(values.dtype, float))


def _check_apart(values: Numbers, of_copies: Numbers) -> Numbers:
    if not np.all(_same(values[..., _ALL_NUDGED], of_copies[..., _ALL_NUDGED])):
        raise ValueError(
            f"func mixes the entries of the resampling dimension {RESAMPLE!r}; name "
            "the dimensions that it reduces, as in .mean('site')"
        )
    return values


def _same(a: Numbers, b: Numbers) -> Any:
    with np.errstate(all="ignore"):
        return np.isclose(a, b, rtol=_ROUNDING, atol=0.0, equal_nan=True)


def estimate(
    values: xr.DataArray,
    inputs: Sequence[xr.DataArray],
    n_replicas: int,
    length: int,
) -> dict[str, xr.Variable]:
    """The results `variables.DERIVED` from a function's values along `RESAMPLE`.

    `inputs` has the valid samples of each of its arguments, in chains of this length.
    """
    value = values.isel({RESAMPLE: 0}, drop=True)
    n_bins = (values.sizes[RESAMPLE] - _FIRST_BIN) // (2 * n_replicas)
    middle = _FIRST_BIN + n_replicas * n_bins
    shifts = values.variable.isel({RESAMPLE: slice(middle, None)}) - value.variable
    naive = (abs(shifts) ** 2).sum(RESAMPLE, skipna=False)
    values = values.isel({RESAMPLE: slice(middle)})
    influence = over_series(
        _influence,
        [values],
        [[RESAMPLE]],
        {REPLICA: n_replicas, BIN: n_bins},
        values.dtype,
        n_replicas=n_replicas,
    )
    sizes = {dim: influence.sizes[dim] for dim in influence.dims[:-1]}
    meta = Meta(sizes, xr.Dataset(), pooled=(REPLICA,))
    samples = Samples(source_of(influence, influence.dims, "the result of func"))
    summary = summary_of(meta, SUMMARY.of_chains(Chains(samples, meta)))
    others = summary["n_samples"] - 1
    status = over_series(
        _status,
        [values, summary["status"], summary["tau_int"]],
        [[RESAMPLE], [], []],
        {},
        np.int16,
    )
    std_error = (others * summary["std_error"]).where(
        status & Status.NO_DATA.value == 0
    )
    tau_int = std_error.where(std_error > 0) ** 2 / naive.where(naive > 0)
    # Bins that are padding add nothing, which tells the length of the chains in use.
    spanned = summary["n_samples"] * length / n_bins
    results = {
        "value": value,
        "std_error": std_error,
        # Correlation between bins adds to the bias as it does to the squared error.
        "bias": -others * summary["average"] * summary["tau_int"].fillna(1.0),
        "status": status,
        "tau_int": tau_int,
        "ess": np.minimum(spanned, _most_samples(inputs, value)) / tau_int,
    }
    return {name: array.variable for name, array in results.items()}


def found(results: Mapping[str, xr.Variable], dims: Sequence[Hashable]) -> Unlabelled:
    """An `estimate`, ready for its labels."""
    return Unlabelled({name: x.transpose(*dims).data for name, x in results.items()})


def _most_samples(inputs: Sequence[xr.DataArray], value: xr.DataArray) -> Any:
    """The most samples of any argument, along the dimensions that a value keeps."""

    def is_kept(counts: xr.DataArray, dim: Hashable) -> bool:
        return dim in value.dims and counts.get_index(dim).equals(value.get_index(dim))

    most: list[Any] = [
        c.variable.max([d for d in c.dims if not is_kept(c, d)]) for c in inputs
    ]
    return functools.reduce(np.maximum, most)


def _influence(values: Numbers, n_replicas: int) -> Numbers:
    return pseudovalues.influence(values[..., 0], values[..., _FIRST_BIN:], n_replicas)


def _status(values: Numbers, of_bins: Numbers, tau_int: Numbers) -> Numbers:
    # The jackknife of a function says nothing of its spectrum.
    status = of_bins & ~Status.POOR_FIT.value
    spoilt = of_bins & Status.NON_FINITE.value > 0
    value, probed, without = np.split(values, [_FIRST_PROBE, _FIRST_BIN], axis=-1)
    bent = pseudovalues.is_nonlinear(value[..., 0], probed, without)
    status = status | Status.NONLINEAR.value * (bent & ~spoilt)
    # Bins that are empty or have no weight bridge gaps, but are no samples.
    n_filled = np.count_nonzero(without != value[..., :1], axis=-1)
    sparse = (n_filled > 0) & (n_filled < np.fmax(MIN_ESS * tau_int, MIN_VALID))
    status = status | Status.TOO_SHORT.value * (sparse & ~spoilt)
    # Each bin changes the value so little that its last digits make up the error.
    with np.errstate(all="ignore"):
        change = np.abs(without - value[..., :1]).max(-1)
        nudged = np.abs(value[..., _ALL_NUDGED] - value[..., 0]) / without.shape[-1]
        change = np.where(change > 0, change, nudged)
        rounded = (change > 0) & (change < _LAST_DIGITS * np.abs(value[..., 0]))
    status = status | Status.ROUNDING.value * rounded
    for entry, flag in enumerate(_INHERITED, _FIRST_FAULT):
        status = status | flag.value * ~_same(values[..., entry], values[..., 0])
    return np.where(status & Status.NO_DATA.value, Status.NO_DATA.value, status).astype(
        np.int16
    )
