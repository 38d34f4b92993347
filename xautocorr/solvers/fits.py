"""Fit a model to estimates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.estimates.algebra.expansion import N_POINTS, chained, flagged
from xautocorr.estimates.bundles import require_estimates
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.inputs.chain_labels import Meta, coords_without
from xautocorr.inputs.containers import Key
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import Unlabelled, as_dataset
from xautocorr.solvers import fit_arguments
from xautocorr.solvers.fit_arguments import Layout, Model, Over
from xautocorr.solvers.fit_problem import FitProblem
from xautocorr.solvers.fit_weights import (
    Weights,
    common_factors,
    weights_of,
    with_factor_slopes_at_curves,
    with_noise_of_weights,
)
from xautocorr.solvers.least_squares import solve

# The variables of a Dataset are stacked along this dimension, to be fitted together.
_VARIABLE_DIM = "fitted variable"


def fit(
    data: xr.DataArray | xr.Dataset,
    over: Over,
    model: Model,
    p0: Mapping[str, Any],
    *,
    correlated: bool = True,
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> xr.Dataset:
    """Fit a model to estimates by least squares, mapped over the other dimensions.

    Parameters
    ----------
    data
        Real estimates. Points that are NaN or have no error are left out. The variables
        of a Dataset are fitted together, by a model that returns a dict of curves.
    over
        The x values: a dimension, a coordinate, or a DataArray, which may be estimates.
        A list of these fits along all their dimensions at once, and makes x a tuple.
        `{dim: x}` takes an x that also varies along other dimensions.
    model
        `model(x, **parameters)`, of numpy arrays that broadcast against each other.
        Each point of its curve must depend only on that point's own x.
    p0
        The starting value of each parameter, as a number or a DataArray. If it has a
        fitted dimension, a separate parameter is fitted for each label along it. If it
        has another dimension of the data, each fit gets its own starting value. If it
        has a dimension that the data lacks, the parameter is a vector, which the model
        gets as a 1-D array.
    correlated
        Whether the weights are the inverse covariance, or only the inverse squared
        errors. The parameters' errors count all correlations in either case.
    priors
        For some parameters, an estimate or a pair (value, width). It enters χ² as one
        more data point, which measures the parameter itself, and its error is carried
        into the results. Fits that have the same pair for a parameter of the same name
        share it as one input, which correlates their results.
    bounds
        For some parameters, a pair (lower, upper), in which None is no limit.

    Returns
    -------
    xarray.Dataset
        An estimate for each parameter, and plain `chi2`, `chi2_expected`, `dof`,
        `n_priors`, `p_value`, `status` and `shrinkage`.

    Examples
    --------
    >>> y = xr.DataArray([1.0, 3.1, 4.9], {"t": [0, 1, 2]})
    >>> y = xautocorr.external(y, 0.1, "y")
    >>> line = y.autocorr.fit("t", lambda t, a, b: a + b * t, {"a": 0, "b": 1})
    >>> f"{line.b:s}", round(line.chi2.item(), 2)
    ('1.950(71)', 1.5)
    """
    priors, bounds = priors or {}, bounds or {}
    fit_arguments.check_model(model, p0, priors=priors, bounds=bounds)
    y, names = _points(data)
    layout, xs = fit_arguments.abscissae(y, over)
    for x in xs:
        y = y.where(x.notnull().variable)
    layout = Layout(y, (_VARIABLE_DIM, *layout.fit_dims) if names else layout.fit_dims)
    parameters = {
        name: fit_arguments.parameter(
            layout, name, start, priors.get(name), bounds.get(name, (None, None))
        )
        for name, start in p0.items()
    }
    if clashing_names := {*(v.name for v in variables.FIT), *y.coords, *y.dims} & set(
        p0
    ):
        raise ValueError(
            f"rename the parameter {clashing_names.pop()!r}, as the result has one"
        )
    problem = FitProblem(
        layout, xs, parameters, model, names, isinstance(over, list | tuple)
    )
    fitted_parameters, records = _fit_each(problem, correlated)

    estimates = {}
    for name, unknown in parameters.items():
        fitted_sizes = {
            d: y.sizes[d] for d in layout.fit_dims if d in unknown.start.dims
        }
        sizes = layout.mapped_sizes | fitted_sizes | layout.vector_sizes(unknown.start)
        values = fitted_parameters[:, problem.unknown_indices[name]].reshape(
            tuple(sizes.values())
        )
        labels = {
            d: unknown.start[d]
            for d in sizes
            if d not in y.dims and d in unknown.start.coords
        }
        estimates[name] = xr.DataArray(xr.Variable(list(sizes), values), labels)
    meta = Meta(layout.mapped_sizes, xr.Dataset())
    columns = Unlabelled(records.reshape(tuple(layout.mapped_sizes.values())))
    result = xr.Dataset(estimates).assign(
        as_dataset(Key("/", None), meta, variables.FIT, columns)
    )
    if isinstance(over, list | tuple) and all(isinstance(x, str) for x in over):
        result.attrs["over"] = list(over)  # `plot` can then draw along any one x.
    warn_if_flagged([records["status"]])
    dropped_dims = [dim for dim in y.dims if dim not in result.dims]
    return result.assign_coords(
        coords_without(y.coords.to_dataset(), dropped_dims).coords
    )


def _points(data: xr.DataArray | xr.Dataset) -> tuple[xr.DataArray, list[Any]]:
    """Return the data as one array, and the names of any variables of a Dataset."""
    kind, arrays = require_estimates(data, "fit")
    if kind == "DataTree":
        raise TypeError("fit works on a DataArray or a Dataset; select a node")
    if any(array.dtype.kind == "c" for array in arrays.values()):
        raise TypeError("fit needs real estimates; put .real and .imag in a Dataset")
    if isinstance(data, xr.DataArray):
        return data, []
    if len({frozenset(array.dims) for array in arrays.values()}) > 1:
        raise ValueError(
            "variables that are fitted together need the same dimensions; broadcast "
            "them, with NaN where one has no point"
        )
    names = [key.name for key in arrays]
    plain = [name for name in data if name not in names]
    return data.set_coords(plain).to_dataarray(_VARIABLE_DIM), names


class _Solutions(NamedTuple):
    """The results of `solve` for all fits, stacked along a first axis."""

    points: Floats
    slopes: Floats
    overfit: Floats
    records: Records
    curves: Floats
    """The observed numbers (fit, number), with each fitted data point replaced by the
    model's value there."""


def _solutions(problem: FitProblem, all_weights: list[Weights]) -> _Solutions:
    observed, n_parameters, n_fits = (
        problem.observed,
        problem.n_parameters,
        len(all_weights),
    )
    points, overfit = np.zeros((n_fits, n_parameters, N_POINTS)), np.zeros(n_fits)
    slopes, curves = (
        np.zeros((n_fits, n_parameters, observed.shape[1])),
        observed.value.copy(),
    )
    records = np.zeros(n_fits, variables.record(variables.FIT, {}))
    # The probes (see `expansion.py`) test what another run might give, but a prior is
    # the same in every run. So priors are held at their values in the probes, and their
    # linear effect is added after the fits.
    probes = observed.points.copy()
    probes[:, problem.priors] = probes[:, problem.priors, :1]
    for i, weights in enumerate(all_weights):
        is_used = weights.used
        curve, start, bounds = problem.of_fit(i, is_used)
        solution = solve(curve, probes[i, is_used], weights, start, bounds)
        points[i], slopes[i][:, is_used] = (
            solution.points[:n_parameters],
            solution.slopes[:n_parameters],
        )
        if np.isfinite(solution.chi2):
            fitted_points = np.flatnonzero(is_used[: problem.priors.start])
            curves[i, fitted_points] = curve(solution.points[:, 0])[
                : len(fitted_points)
            ]
        counts, overfit[i] = (
            (is_used.sum() - len(start), is_used[problem.priors].sum()),
            solution.overfit,
        )
        quality = solution.p_value, solution.status, weights.shrinkage
        records[i] = solution.chi2, solution.chi2_expected, *counts, *quality
    points += slopes @ np.nan_to_num(observed.points - probes)
    return _Solutions(points, slopes, overfit, records, curves)


def _fit_each(problem: FitProblem, correlated: bool) -> tuple[Estimates, Records]:
    """Return the parameters (fit, entry), and each fit's record of `variables.FIT`."""
    observed = observed_for_weights = problem.observed
    n_fits, n_parameters = observed.shape[0], problem.n_parameters
    # A common factor would bias a correlated fit, unless its part of the covariance is
    # taken at a fitted curve. An uncorrelated fit supplies that curve.
    if correlated and (is_factor_slope := common_factors(observed)).any():
        uncorrelated = _solutions(problem, weights_of(observed, correlated=False))
        observed_for_weights = with_factor_slopes_at_curves(
            observed, is_factor_slope, uncorrelated.curves
        )
    points, slopes, overfit, records, _ = _solutions(
        problem, weights_of(observed_for_weights, correlated)
    )

    blocks = slopes, np.arange(n_fits), np.arange(n_fits + 1)
    matrix = sparse.bsr_array(
        blocks, (n_fits * n_parameters, observed.value.size)
    ).tocsr()
    matrix.eliminate_zeros()
    result = with_noise_of_weights(chained(points, [(matrix, observed)]), overfit)
    result = flagged(result, records["status"][:, None])
    statuses = table_of(result.reshape(-1))["status"].reshape(n_fits, n_parameters)
    records["status"] = np.bitwise_or.reduce(statuses, axis=1)
    return Estimates(result), records
