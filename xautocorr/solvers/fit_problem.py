"""Fits as plain vectors: of their unknowns, and of the numbers that were observed.

The unknowns are the parameters, and the true values of any x that has errors. A prior
or such an x is one more observed number, whose curve is the unknown itself.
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
from xautocorr.solvers.fit_arguments import Layout, Model, Unknown, measured


class FitProblem:
    """All the fits of one call. `names` are the variables, if those are fitted too."""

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
        uncertain = {k: measured(x) for k, x in enumerate(xs) if estimates_in(x)}
        unknowns: dict[Any, Unknown] = dict([*parameters.items(), *uncertain.items()])

        def rows(array: xr.DataArray) -> Any:
            """As the model gets it: without an axis for the variables."""
            has_axis = names and not layout.own_sizes(array)
            return layout.rows(array)[:, 0] if has_axis else layout.rows(array)

        def side_by_side(arrays: Sequence[xr.DataArray]) -> Any:
            each = map(layout.rows, arrays)
            return np.concatenate(
                [x.reshape((len(x), np.prod(x.shape[1:]))) for x in each], 1
            )

        self.places: dict[Any, Any] = {}
        """The indices of each parameter, and of each x by its position."""
        end = 0
        for key, unknown in unknowns.items():
            shape = rows(unknown.start).shape[1:]
            index = end + np.arange(np.prod(shape)).reshape(shape)
            is_vector = layout.own_sizes(unknown.start)
            is_number = key in parameters and index.size == 1 and not is_vector
            self.places[key], end = end if is_number else index, end + index.size
        self._parameters = {name: self.places[name] for name in parameters}
        self.n_parameters = sum(map(np.size, self._parameters.values()))
        self._xs, self._shape = [*map(rows, xs)], layout.rows(layout.y).shape[1:]
        *limits, priors = zip(*unknowns.values(), strict=True)
        self._start, *self._bounds = map(side_by_side, limits)
        self.observed: Expansion = side_by_side([layout.y, *priors]).expansion
        """(fit, number) The points, and then an entry for each unknown, or NaN."""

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
        """A fault of the model is the user's to see, unlike one fit that fails."""
        try:
            curves = np.array([*itertools.starmap(self._curve, enumerate(self._start))])
        except Exception as error:
            error.add_note(
                "The model works on plain numpy arrays. To use another estimate in it, "
                "make that the prior of a parameter."
            )
            raise
        points = self.observed.value[:, : np.prod(self._shape)]
        lost = np.isfinite(points) & ~np.isfinite(curves.reshape(points.shape))
        if lost.size and lost.any(1).all():
            at = np.unravel_index(lost[0].argmax(), self._shape)[bool(self._names) :]
            xs = [self._x(k, 0, self._start[0]) for k in range(len(self._xs))]
            where = [np.broadcast_to(x, self._shape[-len(at) :])[at].item() for x in xs]
            raise ValueError(
                f"with p0 the model is not finite at x = {where}; leave that point "
                "out, or change p0"
            )

    def _x(self, k: int, fit: int, unknowns: Floats) -> Any:
        return unknowns[self.places[k]] if k in self.places else self._xs[k][fit]

    def of_fit(self, fit: int, used: Booleans) -> tuple[Curve, Floats, Floats]:
        """The curve at the numbers in use, and the start and bounds of its unknowns."""
        whole = self._start[fit].copy()
        free = used[-len(whole) :] | (np.arange(len(whole)) < self.n_parameters)

        def curve(values: Floats) -> Floats:
            whole[free] = values
            return np.concatenate([self._curve(fit, whole), whole])[used]

        return curve, whole[free], np.stack([end[fit, free] for end in self._bounds])

    def _curve(self, fit: int, unknowns: Floats) -> Floats:
        xs = [self._x(k, fit, unknowns) for k in range(len(self._xs))]
        given = {name: unknowns[place] for name, place in self._parameters.items()}
        curve = self._model(tuple(xs) if self._is_tuple else xs[0], **given)
        found = np.empty(self._shape)
        if not self._names:
            _store(curve, found)
        elif isinstance(curve, Mapping) and set(curve) == set(self._names):
            for name, target in zip(self._names, found, strict=True):
                _store(curve[name], target)
        else:
            raise TypeError(
                f"for a Dataset, model must return a dict of the curves {self._names}; "
                "to fit each by itself, call .to_dataarray() first"
            )
        return found.ravel()


def _store(curve: Any, target: Floats) -> None:
    try:
        np.copyto(target, np.asarray(curve))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"model must return real numbers of the shape {target.shape}: {error}"
        ) from None
