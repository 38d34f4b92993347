"""Express fits as plain vectors of their unknowns and of their observed numbers.

The *unknowns* are the parameters, and the true values of any x that has errors. The
*observed numbers* are the data points, the priors and the measured values of such an x.
The *curve* is the prediction for all observed numbers: the model for a data point, and
the unknown itself for a prior or an x.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.bundles import estimates_in
from xautocorr.solvers.derivatives import Curve
from xautocorr.solvers.fit_arguments import Layout, Model, Unknown, unknown_x


class FitProblem:
    """All the fits of one call.

    `names` lists the variables of a Dataset that are fitted together, and is empty for
    a DataArray. With `is_tuple`, the model gets its x as a tuple even if there is only
    one.
    """

    def __init__(
        self,
        layout: Layout,
        xs: Sequence[xr.DataArray],
        parameters: Mapping[str, Unknown],
        model: Model,
        names: Sequence[Any],
        is_tuple: bool,
    ) -> None:
        self._model, self._names = model, names
        self._is_tuple = is_tuple or len(xs) > 1
        uncertain_xs = {k: unknown_x(x) for k, x in enumerate(xs) if estimates_in(x)}
        unknowns: dict[Any, Unknown] = dict(
            [*parameters.items(), *uncertain_xs.items()]
        )

        def rows(array: xr.DataArray) -> Any:
            """Return `layout.rows(array)` in the shape that the model expects.

            For a Dataset, axis 1 runs over the variables. They share all x and all
            parameters, so that axis is dropped. A vector parameter does not have it.
            """
            has_axis = names and not layout.vector_sizes(array)
            return layout.rows(array)[:, 0] if has_axis else layout.rows(array)

        def side_by_side(arrays: Sequence[xr.DataArray]) -> Any:
            blocks = map(layout.rows, arrays)
            return np.concatenate(
                [x.reshape((len(x), np.prod(x.shape[1:]))) for x in blocks], 1
            )

        self.unknown_indices: dict[Any, Any] = {}
        """Where each unknown lies in the vector of all unknowns. A parameter is listed
        under its name, and an x that has errors under its position in `xs`."""
        end = 0
        for key, unknown in unknowns.items():
            shape = rows(unknown.start).shape[1:]
            index = end + np.arange(np.prod(shape)).reshape(shape)
            is_vector = layout.vector_sizes(unknown.start)
            is_number = key in parameters and index.size == 1 and not is_vector
            self.unknown_indices[key], end = (
                end if is_number else index,
                end + index.size,
            )
        self._parameters = {name: self.unknown_indices[name] for name in parameters}
        self.n_parameters = sum(map(np.size, self._parameters.values()))
        self._xs, self._shape = [*map(rows, xs)], layout.rows(layout.y).shape[1:]
        *limits, priors = zip(*unknowns.values(), strict=True)
        self._start, *self._bounds = map(side_by_side, limits)
        self.observed: Expansion = side_by_side([layout.y, *priors]).expansion
        """The data points, followed by each unknown's prior, measurement or NaN. The
        shape is (fit, number)."""

        n_points = np.prod(self._shape)
        self.priors = slice(n_points, n_points + self.n_parameters)
        n_free = np.isnan(self.observed.value[:1, self.priors]).sum()
        if n_points < n_free:
            raise ValueError(
                f"{n_free} parameters cannot be fitted to {n_points} points; take more "
                "points, or give priors"
            )
        self._try_model()

    @np.errstate(all="ignore")
    def _try_model(self) -> None:
        """Evaluate the model at `p0`, and raise an error if the model is at fault.

        The user must see such a fault, whereas a single fit that fails is only flagged.
        """
        try:
            curves = np.array([*itertools.starmap(self._curve, enumerate(self._start))])
        except Exception as error:
            error.add_note(
                "The model works on plain numpy arrays. To use another estimate in it, "
                "make that the prior of a parameter."
            )
            raise
        points = self.observed.value[:, : np.prod(self._shape)]
        is_undefined = np.isfinite(points) & ~np.isfinite(curves.reshape(points.shape))
        if is_undefined.size and is_undefined.any(1).all():
            index = np.unravel_index(is_undefined[0].argmax(), self._shape)[
                bool(self._names) :
            ]
            xs = [self._x(k, 0, self._start[0]) for k in range(len(self._xs))]
            bad_x = [
                np.broadcast_to(x, self._shape[-len(index) :])[index].item() for x in xs
            ]
            raise ValueError(
                f"with p0 the model is not finite at x = {bad_x}; leave that point "
                "out, or change p0"
            )

    def _x(self, k: int, fit: int, unknowns: Floats) -> Any:
        """Return the k-th x of one fit. An x with errors is taken from `unknowns`."""
        return (
            unknowns[self.unknown_indices[k]]
            if k in self.unknown_indices
            else self._xs[k][fit]
        )

    def of_fit(self, fit: int, is_used: Booleans) -> tuple[Curve, Floats, Floats]:
        """Return one fit's curve, its start and its bounds.

        `is_used` marks the observed numbers that enter the fit, and the curve returns
        only those. An x whose measured value is not used stays fixed.
        """
        unknowns = self._start[fit].copy()
        is_free = is_used[-len(unknowns) :] | (
            np.arange(len(unknowns)) < self.n_parameters
        )

        def curve(values: Floats) -> Floats:
            unknowns[is_free] = values
            return np.concatenate([self._curve(fit, unknowns), unknowns])[is_used]

        return (
            curve,
            unknowns[is_free],
            np.stack([bound[fit, is_free] for bound in self._bounds]),
        )

    def _curve(self, fit: int, unknowns: Floats) -> Floats:
        xs = [self._x(k, fit, unknowns) for k in range(len(self._xs))]
        parameters = {name: unknowns[place] for name, place in self._parameters.items()}
        curve = self._model(tuple(xs) if self._is_tuple else xs[0], **parameters)
        values = np.empty(self._shape)
        if not self._names:
            _store(curve, values)
        elif isinstance(curve, Mapping) and set(curve) == set(self._names):
            for name, target in zip(self._names, values, strict=True):
                _store(curve[name], target)
        else:
            raise TypeError(
                f"for a Dataset, model must return a dict of the curves {self._names}; "
                "to fit each by itself, call .to_dataarray() first"
            )
        return values.ravel()


def _store(curve: Any, target: Floats) -> None:
    try:
        np.copyto(target, np.asarray(curve))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"model must return real numbers of the shape {target.shape}: {error}"
        ) from None
