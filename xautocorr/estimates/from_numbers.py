"""Make estimates from external numbers, and from this package's plain results."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion, flagged
from xautocorr.estimates.duck_array import Estimates
from xautocorr.results.dataframes import computed_together, leaves
from xautocorr.status import Status

# One call converts at most this many numbers. Their covariance is kept as a dense
# square factor, which takes 128 MiB at this size.
_MAX_EXTERNAL = 4096
# A correlation matrix may be asymmetric by this much, and have negative eigenvalues of
# this size relative to the largest. That allows for matrices printed to a few digits.
_CORRELATION_TOLERANCE = 1e-3
# A 95% interval spans this many standard errors.
_INTERVAL_IN_ERRORS = 2 * special.ndtri(0.975)


def external(
    value: Any,
    std_error: Any = None,
    name: str | None = None,
    *,
    covariance: Any = None,
) -> xr.DataArray:
    """Make estimates of numbers from elsewhere, such as a published result.

    They form an ensemble of their own.

    Parameters
    ----------
    value
        A real number, an array or a DataArray, of at most 4096 entries.
    std_error
        The error of each entry. The entries are then independent.
    name
        The name in `budget`. The same numbers under one name are the same input.
        Without a name, each call gives an independent one.
    covariance
        In place of `std_error`, a matrix for the entries along one dimension. As a
        DataArray it has that dimension and one more, as the result of `covariance` has.

    Examples
    --------
    >>> spacing = xautocorr.external(0.0653, 0.0006, "lattice spacing")
    >>> f"{197 / spacing:s}"
    '3017(28)'
    >>> pair = xautocorr.external([1.0, 2.0], covariance=[[0.04, 0.03], [0.03, 0.04]])
    >>> f"{pair[1] - pair[0]:s}"
    '1.00(14)'
    """
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}")
    if (std_error is None) == (covariance is None):
        raise TypeError("external needs either std_error or covariance")
    value = _real("value", value)
    if covariance is None:
        return _estimates(*_with_errors(value, std_error), name)
    matrix, dim, second_dim = _matrix_of(value, covariance)
    positions = {
        d: xr.Variable(dim, np.arange(value.sizes[dim])) for d in (dim, second_dim)
    }
    variance = matrix.variable.isel(positions)
    if (variance < 0).any():
        raise ValueError("covariance has a negative variance")
    value, std_error = _with_errors(value, xr.DataArray(np.sqrt(variance)))
    root = _root_of_correlation(matrix.transpose(..., dim, second_dim).variable)
    # A matrix from `xautocorr.covariance` has its status as a coordinate. The attribute
    # "flag_meanings" tells that from a coordinate of the user's with the same name.
    flags = {k: x for k, x in matrix.coords.items() if "flag_meanings" in x.attrs}
    status = flags.get(f"{matrix.name}_status", flags.get("status", 0))
    return _estimates(value, std_error, name, (dim, root), status)


def as_estimates(result: xr.Dataset | xr.DataTree, variable: str = "value") -> Any:
    """Make estimates of a result's variable that has an error or an interval.

    They keep the result's flags, and pass them on to all that is calculated from them.
    The entries count as independent of each other and of other estimates, as those of
    separate runs are. Only the quantiles of one series are correlated. So convert a
    result once and select from the estimates, and use `estimate` for averages.

    Parameters
    ----------
    result
        What `summary`, `spectrum`, `modes`, `integral` or `quantile` has returned. The
        result for several variables gives a Dataset, and any other a DataArray.
    variable
        The variable to convert, such as `"tau_int"`, a mode's `"timescale"`, or the
        `"value"` of an integral.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> f"{xautocorr.as_estimates(chain.autocorr.summary(), 'tau_int'):.1f}"
    '3.0 ± 0.0'
    """
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise TypeError(
            f"as_estimates needs the whole result, with its errors and its status, not "
            f"a {type(result).__name__}; name the variable as its second argument"
        )
    arrays = {
        name: _of_result(leaf, variable, f"{variable} of {name}" if name else variable)
        for name, leaf in computed_together(leaves(result)).items()
    }
    return (
        xr.Dataset(arrays) if isinstance(result, xr.DataTree) else arrays.popitem()[1]
    )


def _of_result(result: xr.Dataset, variable: str, name: str) -> xr.DataArray:
    variable = "average" if variable == "value" and "average" in result else variable
    if "status" not in result or (std_error := _error_of(result, variable)) is None:
        convertible = [x for x in result if _error_of(result, str(x)) is not None]
        raise ValueError(
            f"as_estimates needs a result with a status, and a variable with an error "
            f"or an interval, not {variable!r}; this one has {convertible}"
        )
    # If the user has masked the result with xarray's `where`, the status has NaN.
    status = result.get(f"{variable}_status", result["status"])
    status = status.fillna(0).astype(int) & ~Status.CONSTANT.value
    value = _real(variable, result[variable])
    # An infinite interval gives NaN for the error bar.
    value, std_error = _with_errors(value, std_error.where(np.isfinite(std_error)))
    correlation = None
    if "quantile" in value.dims:
        # The sample quantiles at the probabilities p and q have a covariance in
        # proportion to min(p, q) − pq.
        q = value["quantile"].values
        quantile_covariance = np.minimum.outer(q, q) - np.outer(q, q)
        matrix = xr.Variable(("quantile", "quantile_2"), quantile_covariance)
        correlation = "quantile", _root_of_correlation(matrix)
    return _estimates(value, std_error, name, correlation, status)


def _error_of(result: xr.Dataset, variable: str) -> xr.DataArray | None:
    """Return a variable's error bar, from its error or its interval, or else None."""
    error_name = (
        "std_error" if variable in ("value", "average") else f"{variable}_error"
    )
    if {variable, error_name} <= set(result):
        return result[error_name]
    if {variable, f"{variable}_lower", f"{variable}_upper"} <= set(result):
        return (
            result[f"{variable}_upper"] - result[f"{variable}_lower"]
        ) / _INTERVAL_IN_ERRORS
    return None


def _real(argument_name: str, numbers: Any) -> xr.DataArray:
    array = numbers if isinstance(numbers, xr.DataArray) else xr.DataArray(numbers)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{argument_name} must be real numbers, not {array.dtype}")
    return array


def _with_errors(
    value: xr.DataArray, raw_errors: Any
) -> tuple[xr.DataArray, xr.DataArray]:
    """Check the errors, and broadcast them and the values to one shape."""
    std_error = _real("std_error", raw_errors)
    if not isinstance(raw_errors, xr.DataArray) and std_error.shape == value.shape:
        std_error = xr.DataArray(std_error.values, dims=value.dims)
    if value.dims and not set(std_error.dims) <= set(value.dims):
        raise ValueError(
            f"std_error has the sizes {dict(std_error.sizes)}, and value has "
            f"{dict(value.sizes)}; pass a matrix as covariance="
        )
    value, std_error = xr.broadcast(*xr.align(value, std_error, join="exact"))
    if (std_error < 0).any() or np.isinf(std_error).any():
        raise ValueError("std_error must be finite, and not negative")
    if value.size > _MAX_EXTERNAL:
        raise ValueError(
            f"at most {_MAX_EXTERNAL} plain numbers can become estimates at once, not "
            f"{value.size}; select some, or concatenate several calls"
        )
    return value, std_error


def _matrix_of(
    value: xr.DataArray, covariance: Any
) -> tuple[xr.DataArray, Hashable, Hashable]:
    """Check the labels of a matrix, and return it with its two dimensions."""
    matrix = _real("covariance", covariance)
    if not isinstance(covariance, xr.DataArray) and matrix.shape == 2 * value.shape[:1]:
        dims = [f"{dim}_2" for dim in value.dims[:1]]
        matrix = xr.DataArray(matrix.values, dims=[*value.dims[:1], *dims])
    extra_dims = [dim for dim in matrix.dims if dim not in value.dims]
    shared_dims = [dim for dim in matrix.dims if dim in value.dims]
    if len(shared_dims) > 1:
        shared_dims = [dim for dim in shared_dims if [f"{dim}_2"] == extra_dims]
    if (
        value.ndim + 1 != matrix.ndim
        or (len(shared_dims), len(extra_dims)) != (1, 1)
        or matrix.sizes[shared_dims[0]] != matrix.sizes[extra_dims[0]]
    ):
        raise ValueError(
            "covariance must have the dimensions of value, and one of them twice, as "
            f"'t' and 't_2'; it has {dict(matrix.sizes)}, and value {dict(value.sizes)}"
        )
    (dim,), (second_dim,) = shared_dims, extra_dims
    labels = value.indexes.get(dim, matrix.indexes.get(dim))
    for axis in {dim, second_dim} & set(matrix.indexes) if labels is not None else ():
        if set(matrix.indexes[axis]) != set(labels):
            raise ValueError(
                f"covariance has the labels {matrix[axis].values} along {axis!r}, and "
                f"needs {labels.values}"
            )
        matrix = matrix.sel({axis: labels.values})
    xr.align(value, matrix, join="exact")
    return matrix.compute(), dim, second_dim


@np.errstate(all="ignore")
def _root_of_correlation(covariance: xr.Variable) -> xr.Variable:
    """Return the square roots of the correlation matrices of covariances (..., i, j).

    A component whose variance is NaN gets zeros.
    """
    errors = np.sqrt(np.diagonal(covariance.values, axis1=-2, axis2=-1))[..., None]
    matrices = covariance.values / (errors * errors.swapaxes(-2, -1))
    matrices = np.where(np.isnan(errors + errors.swapaxes(-2, -1)), 0.0, matrices)
    matrices[covariance.values == 0] = 0.0
    if not (abs(matrices - matrices.swapaxes(-2, -1)) <= _CORRELATION_TOLERANCE).all():
        raise ValueError("covariance must be finite and symmetric")
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    if (eigenvalues < -_CORRELATION_TOLERANCE * eigenvalues[..., -1:]).any():
        raise ValueError(
            "covariance is not positive semi-definite: it gives some combination of "
            "the values a negative variance. Check its entries, and give them with all "
            "their digits"
        )
    root = (
        eigenvectors * np.sqrt(eigenvalues.clip(0))[..., None, :]
    ) @ eigenvectors.swapaxes(-2, -1)
    return covariance.copy(data=root)


def _estimates(
    value: xr.DataArray,
    std_error: xr.DataArray,
    name: str | None,
    correlation: tuple[Hashable, xr.Variable] | None = None,
    status: xr.DataArray | int = 0,
) -> xr.DataArray:
    """Make estimates of checked values and errors, with the flags in `status`.

    `correlation` is a pair of a dimension and the `_root_of_correlation` along it.
    """
    values, errors = (np.ravel(x.values).astype(float) for x in (value, std_error))
    factor: Floats = np.eye(value.size)
    if correlation:
        dim, root = correlation
        rows = xr.Variable(value.dims, np.arange(value.size).reshape(value.shape))
        columns = xr.Variable(
            [root.dims[-1] if d == dim else d for d in value.dims], rows
        )
        sizes = dict(rows.sizes) | dict(columns.sizes)
        rows, columns, root = (x.set_dims(sizes) for x in (rows, columns, root))
        factor[rows.values, columns.values] = root.values
    factor *= np.nan_to_num(errors)[:, None]
    block = primaries.external(name, values, errors, factor)
    flags = xr.DataArray(status).variable.set_dims(dict(value.sizes)).values
    # `primaries.external` flags each NaN as `NO_DATA`. Undo that where the result's own
    # status gives `NON_FINITE` as the cause.
    block.table["status"][flags.ravel() & Status.NON_FINITE.value > 0] = 0
    x = flagged(Expansion.of_primaries(values, block).reshape(*value.shape), flags)
    result: xr.DataArray = value.copy(data=Estimates(x))
    # The `long_name` of an average or a value does not say what was measured, so `name`
    # makes a better label.
    if name and "long_name" in result.attrs and result.name in ("average", "value"):
        result.attrs["long_name"] = name
    return result
