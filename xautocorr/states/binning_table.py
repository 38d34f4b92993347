"""Analyse the binning tables that other codes wrote."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xautocorr.checks.evidence import Check, Columns
from xautocorr.checks.records import columns_of
from xautocorr.inputs.chain_labels import Meta, coords_without
from xautocorr.inputs.containers import Key
from xautocorr.log_binning.from_table import states_of_table
from xautocorr.results.labelling import Unlabelled
from xautocorr.states.report import Report, publish_in_batches
from xautocorr.states.state import Analysable
from xautocorr.states.variable_state import VariableState


@dataclass(frozen=True, eq=False, repr=False)
class BinningTable(Analysable[xr.Dataset]):
    """The result of `from_binning`. Unlike a `State`, it cannot be merged or saved."""

    _variable: VariableState
    _has_average: bool
    _check: Callable[[Columns], Check] | None = None

    def _report(self, report: Report) -> xr.Dataset:
        key = Key("/", None)
        report.require_possible(key, self._variable.meta)

        def records_of(variable: VariableState) -> Unlabelled:
            unlabelled = report.of(variable)
            if self._check and report.request.summary:
                columns = columns_of(np.asarray(unlabelled.columns))
                check = self._check(columns)
                columns["std_error"] *= np.sqrt(check.factor)
                columns["ess"] /= check.factor
                columns["status"] |= np.asarray(check.flags, columns["status"].dtype)
            return unlabelled

        result = publish_in_batches(report.shown, {key: self._variable}, records_of)[
            key
        ]
        if "average" in result.data_vars and not self._has_average:
            result["average"][...] = np.nan
        return result


def with_check(table: BinningTable, check: Callable[[Columns], Check]) -> BinningTable:
    """Add a `Check` to the table's summary, from other information in the same file.

    `check` gets the results that the table alone gives. Its factor multiplies their
    squared error, and its flags are added to their status.
    """
    return replace(table, _check=check)


def from_binning(
    bin_variance: ArrayLike,
    n_bins: ArrayLike,
    average: ArrayLike | None = None,
    *,
    dim: Hashable = None,
) -> BinningTable:
    """Analyse the logarithmic binning table of another code.

    Parameters
    ----------
    bin_variance
        The variance of the bin averages, with n − 1 in the denominator, for bins of
        1, 2, 4, … samples. It is `n_bins` times the squared error of the average.
    n_bins
        The number of complete bins at each level.
    average
        The average of the samples, to pass on to the results.
    dim
        The dimension of the levels in a DataArray: by default `bin_size` or `level`, or
        the only one. In a plain array they lie along the last axis.

    Examples
    --------
    >>> table = xautocorr.models.ar1(0.5, 2**20, seed=0).autocorr.binning()
    >>> result = xautocorr.from_binning(table.bin_variance, table.n_bins).summary()
    >>> round(float(result.tau_int), 1)
    3.0
    """
    data_arrays = [x for x in (bin_variance, n_bins) if isinstance(x, xr.DataArray)]
    if data_arrays:
        dims = max((x.dims for x in data_arrays), key=len)
        dim = _level_dim(dims, dim)
        dims = (*(d for d in dims if d != dim), dim)
    else:
        dim = "level"
        ndim = max(np.ndim(bin_variance), np.ndim(n_bins))
        dims = (*(f"dim_{i}" for i in range(ndim - 1)), dim)
    variance, bins = _labelled(bin_variance, dims), _labelled(n_bins, dims)
    if not variance.sizes.get(dim) or variance.sizes[dim] != bins.sizes.get(dim):
        raise ValueError(
            "bin_variance and n_bins need one entry for each level, but have the "
            f"shapes {variance.shape} and {bins.shape}"
        )
    mean = _labelled(0.0 if average is None else average, dims[:-1])
    aligned = xr.align(variance, bins, mean, join="exact")
    variance, bins, mean = (x.transpose(..., dim) for x in xr.broadcast(*aligned))
    if "bin_size" in variance.coords:
        sizes = variance["bin_size"].values
        if not np.array_equal(sizes, 2 ** np.arange(len(sizes))):
            raise ValueError(f"bin_size must be 1, 2, 4, …, not {sizes}")

    averages = mean.values[..., 0]
    parts = [averages.real, averages.imag] if averages.dtype.kind == "c" else [averages]
    states = states_of_table(
        variance.values.astype(float), bins.values.astype(float), np.stack(parts, -1)
    )
    meta = Meta(
        sizes={d: n for d, n in variance.sizes.items() if d != dim},
        coords=coords_without(variance.coords.to_dataset(), [dim]).drop_encoding(),
        attrs={"units": mean.attrs["units"]} if "units" in mean.attrs else {},
    )
    length = int(np.nanmax(bins.values, initial=0))
    variable = VariableState.of_levels(meta, 0, length, states)
    return BinningTable(variable, average is not None)


def _level_dim(dims: tuple[Hashable, ...], dim: Hashable) -> Hashable:
    default_dims = ["bin_size", "level", *dims[: len(dims) == 1]]
    for candidate in default_dims if dim is None else [dim]:
        if candidate in dims:
            return candidate
    raise ValueError(f"pass dim=, the dimension of the levels, from among {dims}")


def _labelled(values: ArrayLike, dims: tuple[Hashable, ...]) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    array = np.asarray(values)
    if array.ndim > len(dims):
        raise ValueError(
            f"an array of shape {array.shape} does not fit the table's {dims}"
        )
    return xr.DataArray(array, dims=dims[len(dims) - array.ndim :])
