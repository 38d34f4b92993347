"""Check the arguments of `fit`, and reshape them to have one row for each fit."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xautocorr.estimates.bundles import estimates_in, expansion_of, values_of
from xautocorr.estimates.from_numbers import external

Abscissa: TypeAlias = Hashable | xr.DataArray
Over: TypeAlias = Abscissa | Sequence[Abscissa] | Mapping[Hashable, xr.DataArray]
Model: TypeAlias = Callable[..., Any]


class Layout(NamedTuple):
    """The data points `y`, and the dimensions `fit_dims` that lie within one fit.

    The fit is *mapped* over the other dimensions: each of their entries gets its own
    fit. A *vector parameter* has a dimension that the data lacks, as the coefficients
    of a polynomial do.
    """

    y: xr.DataArray
    fit_dims: tuple[Hashable, ...]

    @property
    def mapped_sizes(self) -> dict[Hashable, int]:
        return {d: n for d, n in self.y.sizes.items() if d not in self.fit_dims}

    def vector_sizes(self, array: xr.DataArray) -> dict[Hashable, int]:
        """Return the size of a vector parameter's dimension, which the data lacks."""
        return {d: n for d, n in array.sizes.items() if d not in self.y.dims}

    def aligned(
        self, argument: Any, subject: str, vector_dims: Collection[Hashable] = ()
    ) -> xr.DataArray:
        """Align a number or a DataArray with the labels of the data points.

        It may have the data's dimensions and `vector_dims`. Errors call it `subject`.
        """
        if not isinstance(argument, xr.DataArray) and np.ndim(argument):
            raise TypeError(
                f"{subject} must be a number, or a DataArray with dimensions"
            )
        array = (
            argument if isinstance(argument, xr.DataArray) else xr.DataArray(argument)
        )
        if unknown_dims := set(array.dims) - {*self.y.dims, *vector_dims}:
            raise ValueError(
                f"{subject} has the dimensions {unknown_dims}, which the data lacks"
            )
        shared_labels = {
            d: self.y[d].variable
            for d in array.dims
            if d in array.xindexes and d in self.y.xindexes
        }
        try:
            array = array.sel(
                {
                    d: x
                    for d, x in shared_labels.items()
                    if not x.equals(array[d].variable)
                }
            )
            return xr.align(array, self.y, join="exact")[0]
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{subject} does not line up with the data: {error}. Give it an entry "
                "for each label of the data"
            ) from error

    def rows(self, array: xr.DataArray) -> Any:
        """Return an array's data in the shape (fit, *fit_dims).

        A fitted dimension that the array lacks gets the length 1. For a vector
        parameter, the shape is (fit, entry).
        """
        inner_sizes = self.vector_sizes(array) or {
            d: array.sizes.get(d, 1) for d in self.fit_dims
        }
        data = array.variable.set_dims(self.mapped_sizes | inner_sizes).data
        return data.reshape(
            (math.prod(self.mapped_sizes.values()), *inner_sizes.values())
        )


def abscissae(y: xr.DataArray, over: Over) -> tuple[Layout, list[xr.DataArray]]:
    """Interpret `over`, and return the layout of the fits and the values of each x."""
    pairs = list(over.items()) if isinstance(over, Mapping) else []
    items = over if isinstance(over, list | tuple) else [over]
    for item in () if pairs else items:
        if not isinstance(item, xr.DataArray) and item not in (*y.dims, *y.coords):
            raise ValueError(
                f"over must name a dimension or a coordinate, from "
                f"{list(dict.fromkeys([*y.dims, *y.coords]))}, not {item!r}"
            )
        if not (isinstance(item, xr.DataArray) or item in y.coords):
            raise ValueError(
                f"{item!r} has no coordinate, so x would start at 0 again after any "
                "slicing; give it one with assign_coords, before you slice"
            )
        x = item if isinstance(item, xr.DataArray) else y[item]
        if x.ndim != 1:
            raise ValueError(
                f"an x has the dimensions {x.dims}; say which is fitted, as in "
                "over={dim: x}"
            )
        pairs.append((x.dims[0], x))
    layout = Layout(y, tuple(dict.fromkeys(dim for dim, _ in pairs)))
    if not pairs or not set(layout.fit_dims) <= set(y.dims):
        raise ValueError(f"over must lie along some of {y.dims}, not {layout.fit_dims}")
    return layout, [layout.aligned(x, "an x") for _, x in pairs]


def check_model(model: Model, p0: Mapping[str, Any], **options: Any) -> None:
    """Check that the model, `p0` and the options name the same parameters."""
    if not isinstance(p0, Mapping) or not p0:
        raise TypeError("p0 must map each parameter to its start, as in {'m': 0.1}")
    try:
        inspect.signature(model).bind(None, **p0)
    except TypeError as error:
        raise TypeError(
            f"model must take x, and then the parameters {list(p0)} of p0 by "
            f"name: {error}. Several x come as one tuple, as in lambda x, a: x[0] * a"
        ) from None
    for name, by_parameter in options.items():
        if unknown_names := [key for key in by_parameter if key not in p0]:
            raise ValueError(
                f"{name} names {unknown_names[0]!r}, but p0 has {list(p0)}"
            )


class Unknown(NamedTuple):
    """A quantity to fit: a parameter, or the true values of an x that has errors.

    All fields have the same shape.
    """

    start: xr.DataArray
    lower: xr.DataArray
    upper: xr.DataArray
    observed: xr.DataArray
    """The parameter's prior or the measured x, or NaN if there is none."""


def parameter(
    layout: Layout, name: str, start: Any, prior: Any, bounds: Any
) -> Unknown:
    """Check the start, prior and bounds of a parameter, and align them with the data.

    Within one fit, the parameter has a separate value for each entry of `start` along
    the fitted dimensions, or along a dimension that the data lacks.
    """
    vector_dims = (
        list(layout.vector_sizes(start)) if isinstance(start, xr.DataArray) else []
    )
    if vector_dims and (len(vector_dims) > 1 or set(start.dims) & set(layout.fit_dims)):
        raise ValueError(
            f"p0[{name!r}] has the dimensions {vector_dims}, which the data lacks. A "
            "vector parameter has one such dimension, and none that is fitted"
        )
    align = functools.partial(layout.aligned, vector_dims=vector_dims)
    start = align(start, f"p0[{name!r}]")
    start = values_of(start).astype(float)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds[{name!r}] must be a pair (lower, upper)")
    lower, upper = (
        align(no_bound if bound is None else bound, f"bounds[{name!r}]")
        for bound, no_bound in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if ((start < lower) | (start > upper) | (lower >= upper)).any():
        raise ValueError(f"p0[{name!r}] must lie between its bounds, which must differ")
    zeros_of_one_fit = xr.zeros_like(
        start.isel(
            dict.fromkeys(layout.mapped_sizes, 0), drop=True, missing_dims="ignore"
        )
    )
    if isinstance(prior, tuple | list) and len(prior) == 2:
        centre, width = (align(x, f"priors[{name!r}]") for x in prior)
        if not (width > 0).all():
            raise ValueError(f"the width of priors[{name!r}] must be positive")
        prior = external(centre + zeros_of_one_fit.fillna(0), width, f"prior of {name}")
    elif prior is not None and not estimates_in(prior):
        raise TypeError(
            f"priors[{name!r}] must be an estimate, or a pair (value, width)"
        )
    elif prior is not None and not expansion_of(prior).spread().all():
        raise ValueError(f"priors[{name!r}] has no error; write it into the model")
    prior = align(np.nan if prior is None else prior, f"priors[{name!r}]")
    unknown = Unknown(
        *xr.broadcast(*xr.align(start, lower, upper, prior, join="exact"))
    )
    if extra_dims := set(layout.fit_dims) & set(unknown.start.dims) - set(start.dims):
        raise ValueError(
            f"the prior or bounds of {name!r} vary along {extra_dims}, but p0 does not"
        )
    return unknown


def unknown_x(x: xr.DataArray) -> Unknown:
    """Return the unknown true values of an x that is given as estimates."""
    start = values_of(x)
    return Unknown(start, xr.full_like(start, -np.inf), xr.full_like(start, np.inf), x)
