"""Recipes for reading one archive's share of an array, or any slice of that share.

A recipe is a view of a stored array, a function of recipes, or recipes side by side.
An array in memory and a number are recipes too. An axis of length 1 broadcasts.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Box: TypeAlias = tuple[slice, ...]
# For each axis of a result, the axis that it was, or None if it is new.
Order: TypeAlias = Sequence[int | None]
Recipe: TypeAlias = "View | Formula | Stack | NDArray[Any] | complex"


@dataclass(frozen=True, eq=False)
class View:
    """Slices of a stored array, with their axes in any order."""

    stored: Any
    """It gives a numpy array when it is indexed with slices."""
    grain: tuple[int, ...]
    """The shape of its stored chunks."""
    picks: tuple[range, ...]
    """What is taken along each of its axes."""
    axes: Order

    @classmethod
    def of(cls, stored: Any, grain: Sequence[int]) -> "View":
        picks = tuple(map(range, stored.shape))
        return cls(stored, tuple(grain), picks, range(len(picks)))


@dataclass(frozen=True, eq=False)
class Formula:
    """A function that is applied to each sample of its operands."""

    function: Callable[..., Any]
    operands: Sequence[Recipe]


@dataclass(frozen=True, eq=False)
class Stack:
    """Recipes side by side, along an axis on which each has the length 1."""

    axis: int
    operands: Sequence[Recipe]


@dataclass(frozen=True, eq=False)
class Patch:
    """The box of an array that one archive fills, and how to read it."""

    box: tuple[range, ...]
    recipe: Recipe

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.box))

    def selected(self, picks: Sequence[range], order: Order) -> "Patch | None":
        """Return its share of the array that these rising picks make, if it has any."""
        box, sides = [], []
        for side, pick in zip(self.box, picks, strict=True):
            before, until = (
                len(range(pick.start, min(end, pick.stop), pick.step))
                for end in (side.start, side.stop)
            )
            if not (kept := pick[before:until]):
                return None
            box.append(range(before, until))
            start, stop = kept[0] - side.start, kept[-1] + 1 - side.start
            sides.append(slice(start, stop, kept.step))
        moved = tuple(range(1) if k is None else box[k] for k in order)
        return Patch(moved, rearranged(self.recipe, tuple(sides), order))

    def seams(self) -> tuple[tuple[int, ...], int]:
        """Return the shape of its stored chunks, and the steps that the first lacks."""
        grain, lead = [1] * len(self.box), 0
        for view in views_in(self.recipe):
            for k, axis in enumerate(view.axes):
                if axis is None or grain[k] > 1:
                    continue
                pick, side = view.picks[axis], view.grain[axis]
                grain[k] = max(side // pick.step, 1)
                if k == len(grain) - 1:
                    lead = pick.start % side // pick.step
        if isinstance(self.recipe, Stack):  # Its operands may share what they read.
            grain[self.recipe.axis] = len(self.recipe.operands)
        return tuple(grain), lead


def rearranged(recipe: Recipe, sides: Box, order: Order) -> Recipe:
    """Slice each axis and put the axes in an order, which may omit those of size 1."""
    match recipe:
        case View():
            picks = list(recipe.picks)
            for axis, side in zip(recipe.axes, sides, strict=True):
                if axis is not None and len(picks[axis]) > 1:
                    picks[axis] = picks[axis][side]
            axes = [None if k is None else recipe.axes[k] for k in order]
            return View(recipe.stored, recipe.grain, tuple(picks), axes)
        case Formula():
            operands = [rearranged(x, sides, order) for x in recipe.operands]
            return replace(recipe, operands=operands)
        case Stack():
            kept = recipe.operands[sides[recipe.axis]] or recipe.operands
            operands = [rearranged(x, sides, order) for x in kept]
            if len(operands) == 1:
                return operands[0]
            return Stack(order.index(recipe.axis), operands)
        case np.ndarray() if recipe.ndim:
            each = zip(sides, recipe.shape, strict=True)
            kept_sides = tuple(side if n > 1 else slice(None) for side, n in each)
            return _with_axes(recipe[kept_sides], order)
    return recipe


def _with_axes(array: NDArray[Any], order: Order) -> NDArray[Any]:
    kept = [k for k in order if k is not None]
    dropped = [k for k in range(array.ndim) if k not in kept]
    shape = [1 if k is None else array.shape[k] for k in order]
    return array.transpose(*kept, *dropped).reshape(shape)


def views_in(recipe: Recipe) -> Iterator[View]:
    if isinstance(recipe, View):
        yield recipe
    elif isinstance(recipe, Formula | Stack):
        for operand in recipe.operands:
            yield from views_in(operand)


def read(recipes: Sequence[Recipe], shape: Sequence[int]) -> list[NDArray[Any]]:
    """Follow recipes of this shape. What several of them need is read once."""
    done: dict[object, NDArray[Any]] = {}
    return [_spread(_followed(recipe, shape, done), shape) for recipe in recipes]


def _followed(
    recipe: Recipe, shape: Sequence[int], done: dict[object, NDArray[Any]]
) -> Any:
    match recipe:
        case View():
            if (key := (id(recipe.stored), recipe.picks)) not in done:
                where = tuple(slice(x.start, x.stop, x.step) for x in recipe.picks)
                done[key] = recipe.stored[where]
            return _with_axes(done[key], recipe.axes)
        case Formula():
            return recipe.function(
                *(_followed(x, shape, done) for x in recipe.operands)
            )
        case Stack():
            thin = [1 if k == recipe.axis else n for k, n in enumerate(shape)]
            layers = [_spread(_followed(x, thin, done), thin) for x in recipe.operands]
            return np.concatenate(layers, recipe.axis)
    return recipe


def _spread(values: Any, shape: Sequence[int]) -> NDArray[Any]:
    is_whole = np.shape(values) == tuple(shape)
    return np.asarray(values) if is_whole else np.broadcast_to(values, shape)
