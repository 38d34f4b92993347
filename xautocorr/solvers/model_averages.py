"""Average over fits of different ranges and models."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, sparse

from xautocorr import variables
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import (
    Expansion,
    chained,
    flagged,
    flattened,
)
from xautocorr.estimates.algebra.origins import MARKS
from xautocorr.estimates.bundles import estimates_in
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import SHARE_THAT_FLAGS, flag_bits, table_of
from xautocorr.inputs.chain_labels import Dims, as_tuple
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import attrs_of
from xautocorr.status import Status

# Fits with less than this fraction of the best fit's weight are left out. Their
# parameters may be far off, and they would only cost time.
_MIN_WEIGHT = 1e-6
# The covariance from the spread of the fits is stored in dense blocks. A block holds as
# many whole model averages as fit in this many entries, and at least one.
_MAX_BLOCK_ENTRIES = 256


def model_average(fits: xr.Dataset, over: Dims) -> xr.Dataset:
    """Average fits with Akaike's weights, so that the error covers their choice.

    A fit's weight is proportional to exp(`chi2_expected` − `n_priors` − `chi2`/2). For
    correlated fits with an exactly known covariance, that is the rule of Jay and Neil
    (arXiv:2008.01069). All fits must be of the same data points, or of subsets of them,
    and must have the same setting of `correlated`.

    Parameters
    ----------
    fits
        A result of `fit`, or several that were joined with `xarray.concat`. For
        different ranges or models, pass `join="outer"` to `concat`, and give the
        dimension of each vector parameter a coordinate.
    over
        The dimension, or the dimensions, along which the fits are averaged.

    Returns
    -------
    xarray.Dataset
        An estimate for each parameter, averaged over the fits that have it; and the
        plain `weight` of each fit and `status`. In `budget`, the error from the spread
        of the fits is listed as "choice of <over>".

    Examples
    --------
    >>> y = xr.DataArray([1.5, 1.1, 1.0, 1.02, 0.98], {"t": range(5)})
    >>> y = xautocorr.external(y, 0.05, "y")
    >>> first = xr.DataArray(range(4), {"first": range(4)})
    >>> fits = y.where(y.t >= first).autocorr.fit("t", lambda t, c: c, {"c": 1})
    >>> average = xautocorr.model_average(fits, "first")
    >>> f"{average.c:s}", average.weight.values.round(2)
    ('1.008(31)', array([0.  , 0.31, 0.51, 0.19]))
    """
    dims = as_tuple(over)
    parameters = {key.name: array for key, array in estimates_in(fits).items()}
    if not (
        isinstance(fits, xr.Dataset)
        and parameters
        and {"chi2", "chi2_expected", "n_priors"} <= set(fits)
    ):
        raise TypeError("model_average takes the Dataset that fit() has returned")
    if not dims or not set(dims) <= set(fits["chi2"].dims):
        raise ValueError(
            f"over must be among the dimensions of the fits, {fits['chi2'].dims}, "
            f"not {over!r}"
        )
    if "weight" in fits.variables:
        raise ValueError("rename the parameter 'weight', as the result has one")
    log_weight = (fits["chi2_expected"] - fits["n_priors"] - fits["chi2"] / 2).variable
    mapped_sizes = {dim: n for dim, n in log_weight.sizes.items() if dim not in dims}
    averaged_sizes = {dim: log_weight.sizes[dim] for dim in dims}
    shape = math.prod(mapped_sizes.values()), -1, math.prod(averaged_sizes.values())

    # Join all parameters in one array (average, entry, fit). `average` runs over the
    # dimensions that are not averaged, `entry` over the elements of all parameters, and
    # `fit` over the fits that are averaged.
    parameter_arrays, shapes = [], {}
    for name, array in parameters.items():
        shapes[name] = mapped_sizes | {
            d: n for d, n in array.sizes.items() if d not in log_weight.dims
        }
        parameter_arrays.append(
            array.variable.set_dims(shapes[name] | averaged_sizes).data.reshape(shape)
        )
        if (
            parameter_arrays[-1].shape[1] > 1
            and (np.diff(parameter_arrays[-1].expansion.value, axis=1) == 0)
            .all(1)
            .any()
        ):
            raise ValueError(
                f"{name!r} is a vector in some fits and a number in others, which "
                "concat has copied into every entry; make it a labelled vector of "
                "length 1 there"
            )
    joined: Any = np.concatenate(parameter_arrays, axis=1)
    x = joined.expansion
    log_weights = log_weight.set_dims(mapped_sizes | averaged_sizes).values.reshape(
        shape
    )
    weights = _weights(np.where(np.isfinite(x.value), log_weights, np.nan))
    average = _averaged(x, weights, f"choice of {', '.join(map(str, dims))}")

    status = table_of(average.reshape(-1))["status"].reshape(average.shape)
    # A parameter that no fit has is NaN. Nobody takes NaN for a result, so its flags
    # count only if no parameter was fitted.
    is_fitted = np.asarray(weights.any(-1))
    status = np.where(is_fitted | ~is_fitted.any(1, keepdims=True), status, 0)
    status = np.bitwise_or.reduce(status, axis=1).reshape(tuple(mapped_sizes.values()))
    warn_if_flagged([status])
    result: dict[Hashable, Any] = {}
    ends = np.cumsum(
        [0, *(parameter_array.shape[1] for parameter_array in parameter_arrays)]
    )
    for (name, sizes), lo, hi in zip(shapes.items(), ends, ends[1:], strict=False):
        data = Estimates(average)[:, lo:hi].reshape(tuple(sizes.values()))
        result[name] = xr.Variable(list(sizes), data, parameters[name].attrs)
    weight = _weights(log_weights).reshape(
        *mapped_sizes.values(), *averaged_sizes.values()
    )
    result["weight"] = xr.Variable(
        [*mapped_sizes, *averaged_sizes], weight, attrs_of(variables.WEIGHT)
    )
    result["status"] = xr.Variable(
        list(mapped_sizes), status, attrs_of(variables.STATUS)
    )
    return xr.Dataset(result, fits.coords, fits.attrs)


@np.errstate(all="ignore")
def _weights(log_weights: Floats) -> Floats:
    """Normalise log-weights (..., fit) to weights that add up to 1. NaN gets 0."""
    weights = np.nan_to_num(
        np.exp(log_weights - np.fmax.reduce(log_weights, -1, keepdims=True))
    )
    weights[weights < _MIN_WEIGHT] = 0.0
    return np.asarray(np.nan_to_num(weights / weights.sum(-1, keepdims=True)))


@np.errstate(all="ignore")
def _averaged(x: Expansion, weights: Floats, name: str) -> Expansion:
    """Average parameters (average, entry, fit), with the fits' spread in the error."""
    weighted_rows = np.flatnonzero(weights)
    x, status = _without_flags(x.take(weighted_rows))
    entry_of_row, shares = (
        weighted_rows // weights.shape[-1],
        weights.ravel()[weighted_rows],
    )
    n_entries = math.prod(weights.shape[:-1])
    averaging_matrix = sparse.csr_array(
        (shares, (entry_of_row, np.arange(len(weighted_rows)))),
        (n_entries, len(weighted_rows)),
    )
    points = np.asarray(averaging_matrix @ x.points)
    points[~weights.any(-1).ravel()] = np.nan
    mean = chained(points, [(averaging_matrix, x)])

    # The weights are noisy too, so the error is that of the mixture of the fits, with
    # the variance Σ w σ² + Σ w (value − mean)². The average with fixed weights has less
    # variance than Σ w σ². Both that deficit and the second sum are added as an
    # independent source of error.
    deviations = np.zeros(weights.shape)
    deviations.flat[weighted_rows] = np.sqrt(shares) * (
        x.value - mean.value[entry_of_row]
    )
    fit_variances, mean_variance = (
        np.nan_to_num(table_of(y)["std_error"]) ** 2 for y in (x, mean)
    )
    variance_deficit = (
        (averaging_matrix @ fit_variances - mean_variance)
        .clip(0)
        .reshape(weights.shape[:-1])
    )
    spread = _spread(deviations, variance_deficit, name)
    total = chained(mean.points + spread.points, [(1.0, mean), (1.0, spread)])

    flags = (averaging_matrix @ flag_bits(status) >= SHARE_THAT_FLAGS) @ np.array(
        list(Status)
    )
    flags = np.asarray(flags)
    flags[~weights.any(-1).ravel()] = Status.NOT_CONVERGED
    return flagged(total, flags).reshape(*weights.shape[:-1])


def _without_flags(x: Expansion) -> tuple[Expansion, Integers]:
    """Detach the fits' own flags from their parameters, and return them separately.

    A fit attaches its flags as marks (see `origins.MARKS`), which the average would
    inherit however small the fit's weight.
    """
    is_mark = np.concatenate([np.full(len(b), b.ensemble == MARKS) for b in x.basis])
    input_statuses = np.concatenate([block.table["status"] for block in x.basis])
    has_flag = abs(x.jacobian) @ (flag_bits(input_statuses) * is_mark[:, None]) > 0
    # A parameter that is not finite at some probe (see `expansion.py`) is flagged
    # `NONLINEAR` here, and its probes are replaced by the linear prediction. Any other
    # nonlinearity shows in the probes of the average.
    has_failed_probe = np.asarray(~np.isfinite(x.points).all(-1))
    status = (
        has_flag @ np.array(list(Status)) | Status.NONLINEAR.value * has_failed_probe
    )
    jacobian = sparse.csr_array(x.jacobian @ sparse.diags_array(1.0 * ~is_mark))
    jacobian.eliminate_zeros()
    points = np.where(
        has_failed_probe[:, None], x.value[:, None] + x.predicted(), x.points
    )
    return Expansion(points, jacobian, x.basis), status


def _spread(deviations: Floats, variance_deficit: Floats, name: str) -> Expansion:
    """Return an external input of value zero that carries the spread of the fits.

    For each average, its covariance is D Dᵀ + diag(`variance_deficit`), where D is the
    matrix (entry, fit) in `deviations`.
    """
    n_averages, n_entries, _ = deviations.shape
    diagonal = np.sqrt(variance_deficit)[..., None] * np.eye(n_entries)
    columns = np.concatenate([deviations, diagonal], axis=-1)
    roots = np.asarray(np.linalg.qr(columns.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
    averages_per_block, blocks = max(_MAX_BLOCK_ENTRIES // n_entries, 1), []
    for start in range(0, n_averages, averages_per_block):
        factor = linalg.block_diag(*roots[start : start + averages_per_block])
        zeros, errors = np.zeros(len(factor)), np.hypot.reduce(factor, axis=1)
        # `external` only hashes the values. Adding `start` gives blocks with equal
        # errors different hashes, so that they count as independent.
        block = primaries.external(name, zeros + start, errors, factor)
        blocks.append(Expansion.of_primaries(zeros, block))
    return flattened(blocks)
