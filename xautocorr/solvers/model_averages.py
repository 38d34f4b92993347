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

# Fits with less weight than this are left out. They may be wild, and would only cost
# time.
_NEGLIGIBLE = 1e-6
# The spread of the fits is stored in square matrices of at most this many entries a
# side.
_BLOCK = 256


def model_average(fits: xr.Dataset, over: Dims) -> xr.Dataset:
    """Average fits with Akaike's weights, so that the error covers their choice.

    A fit weighs exp(`chi2_expected` − `n_priors` − `chi2`/2). For exact correlated
    weights, that is the rule of Jay and Neil (arXiv:2008.01069). All fits must be of
    the same points, or of parts of them, and all either correlated or not.

    Parameters
    ----------
    fits
        A result of `fit`, or several that were joined with `xarray.concat`. For
        different ranges or models, pass it `join="outer"`, and label any vectors.
    over
        The dimension, or the dimensions, along which the fits are averaged.

    Returns
    -------
    xarray.Dataset
        An estimate for each parameter, averaged over the fits that have it; and the
        plain `weight` of each fit and `status`. `budget` names the spread of the fits.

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
    score = (fits["chi2_expected"] - fits["n_priors"] - fits["chi2"] / 2).variable
    mapped = {dim: n for dim, n in score.sizes.items() if dim not in dims}
    along = {dim: score.sizes[dim] for dim in dims}
    shape = math.prod(mapped.values()), -1, math.prod(along.values())

    # The entries of all parameters become rows (average, entry, fit).
    rows, shapes = [], {}
    for name, array in parameters.items():
        shapes[name] = mapped | {
            d: n for d, n in array.sizes.items() if d not in score.dims
        }
        rows.append(array.variable.set_dims(shapes[name] | along).data.reshape(shape))
        if (
            rows[-1].shape[1] > 1
            and (np.diff(rows[-1].expansion.value, axis=1) == 0).all(1).any()
        ):
            raise ValueError(
                f"{name!r} is a vector in some fits and a number in others, which "
                "concat has copied into every entry; make it a labelled vector of "
                "length 1 there"
            )
    joined: Any = np.concatenate(rows, axis=1)
    x = joined.expansion
    scores = score.set_dims(mapped | along).values.reshape(shape)
    weights = _weights(np.where(np.isfinite(x.value), scores, np.nan))
    average = _averaged(x, weights, f"choice of {', '.join(map(str, dims))}")

    status = table_of(average.reshape(-1))["status"].reshape(average.shape)
    # A parameter that no fit has is NaN. Nobody takes NaN for a result, so its flags
    # count only if no parameter was fitted.
    is_fitted = np.asarray(weights.any(-1))
    status = np.where(is_fitted | ~is_fitted.any(1, keepdims=True), status, 0)
    status = np.bitwise_or.reduce(status, axis=1).reshape(tuple(mapped.values()))
    warn_if_flagged([status])
    result: dict[Hashable, Any] = {}
    ends = np.cumsum([0, *(row.shape[1] for row in rows)])
    for (name, sizes), lo, hi in zip(shapes.items(), ends, ends[1:], strict=False):
        data = Estimates(average)[:, lo:hi].reshape(tuple(sizes.values()))
        result[name] = xr.Variable(list(sizes), data, parameters[name].attrs)
    weight = _weights(scores).reshape(*mapped.values(), *along.values())
    result["weight"] = xr.Variable(
        [*mapped, *along], weight, attrs_of(variables.WEIGHT)
    )
    result["status"] = xr.Variable(list(mapped), status, attrs_of(variables.STATUS))
    return xr.Dataset(result, fits.coords, fits.attrs)


@np.errstate(all="ignore")
def _weights(scores: Floats) -> Floats:
    """Normalise log-weights (..., fit) to weights that add up to 1. NaN gets 0."""
    weights = np.nan_to_num(np.exp(scores - np.fmax.reduce(scores, -1, keepdims=True)))
    weights[weights < _NEGLIGIBLE] = 0.0
    return np.asarray(np.nan_to_num(weights / weights.sum(-1, keepdims=True)))


@np.errstate(all="ignore")
def _averaged(x: Expansion, weights: Floats, name: str) -> Expansion:
    """Average parameters (average, entry, fit), with the fits' spread in the error."""
    counted = np.flatnonzero(weights)
    x, status = _without_flags(x.take(counted))
    of_entry, shares = counted // weights.shape[-1], weights.ravel()[counted]
    n_entries = math.prod(weights.shape[:-1])
    matrix = sparse.csr_array(
        (shares, (of_entry, np.arange(len(counted)))), (n_entries, len(counted))
    )
    points = np.asarray(matrix @ x.points)
    points[~weights.any(-1).ravel()] = np.nan
    mean = chained(points, [(matrix, x)])

    # The weights are noisy too. So the variance is that of the mixture of the fits:
    # that of their average, plus the spread of their values and of their noise.
    deviations = np.zeros(weights.shape)
    deviations.flat[counted] = np.sqrt(shares) * (x.value - mean.value[of_entry])
    fit_variances, mean_variance = (
        np.nan_to_num(table_of(y)["std_error"]) ** 2 for y in (x, mean)
    )
    lacking = (
        (matrix @ fit_variances - mean_variance).clip(0).reshape(weights.shape[:-1])
    )
    spread = _spread(deviations, lacking, name)
    total = chained(mean.points + spread.points, [(1.0, mean), (1.0, spread)])

    flags = (matrix @ flag_bits(status) >= SHARE_THAT_FLAGS) @ np.array(list(Status))
    flags = np.asarray(flags)
    flags[~weights.any(-1).ravel()] = Status.NOT_CONVERGED
    return flagged(total, flags).reshape(*weights.shape[:-1])


def _without_flags(x: Expansion) -> tuple[Expansion, Integers]:
    """Remove the flags that would pass on at any weight, and return them separately."""
    is_mark = np.concatenate([np.full(len(b), b.ensemble == MARKS) for b in x.basis])
    of_inputs = np.concatenate([block.table["status"] for block in x.basis])
    has_flag = abs(x.jacobian) @ (flag_bits(of_inputs) * is_mark[:, None]) > 0
    # A fit whose probes are not finite is flagged here. Other fits may be nonlinear
    # too, which then shows in the probes of the average.
    is_lost = np.asarray(~np.isfinite(x.points).all(-1))
    status = has_flag @ np.array(list(Status)) | Status.NONLINEAR.value * is_lost
    jacobian = sparse.csr_array(x.jacobian @ sparse.diags_array(1.0 * ~is_mark))
    jacobian.eliminate_zeros()
    points = np.where(is_lost[:, None], x.value[:, None] + x.predicted(), x.points)
    return Expansion(points, jacobian, x.basis), status


def _spread(deviations: Floats, lacking: Floats, name: str) -> Expansion:
    """Return an external input of value zero that carries the spread of the fits.

    Its covariance is that of the `deviations` (average, entry, fit), plus the variances
    `lacking` on the diagonal.
    """
    n_averages, n_entries, _ = deviations.shape
    diagonal = np.sqrt(lacking)[..., None] * np.eye(n_entries)
    columns = np.concatenate([deviations, diagonal], axis=-1)
    roots = np.asarray(np.linalg.qr(columns.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
    size, blocks = max(_BLOCK // n_entries, 1), []
    for start in range(0, n_averages, size):
        factor = linalg.block_diag(*roots[start : start + size])
        zeros, errors = np.zeros(len(factor)), np.hypot.reduce(factor, axis=1)
        # The values only go into the digest, which tells equal blocks apart.
        block = primaries.external(name, zeros + start, errors, factor)
        blocks.append(Expansion.of_primaries(zeros, block))
    return flattened(blocks)
