"""This module says how to read one archive's share of an array, or any slice of it.

A *recipe* is a view of a stored array, a function of recipes, or a stack of recipes. An
array in memory and a number are recipes too. An axis of length 1 broadcasts. A *box* is
a range along each axis, and a *patch* is a box with the recipe that fills it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Box: TypeAlias = tuple[slice, ...]
# An order gives, for each axis of a result, its original axis, or None if it is new.
Order: TypeAlias = Sequence[int | None]
Recipe: TypeAlias = "View | Formula | Stack | NDArray[Any] | complex"


@dataclass(frozen=True, eq=False)
class View:
    """A view takes slices of a stored array, and puts their axes in any order."""

    stored: Any
    """The stored array gives a numpy array when it is indexed with slices."""
    grain: tuple[int, ...]
    """This is the shape of the stored chunks."""
    picks: tuple[range, ...]
    """These are the indices that are taken along each stored axis."""
    axes: Order

    @classmethod
    def of(cls, stored: Any, grain: Sequence[int]) -> "View":
        picks = tuple(map(range, stored.shape))
        return cls(stored, tuple(grain), picks, range(len(picks)))


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula applies an elementwise function to its operands."""

    function: Callable[..., Any]
    operands: Sequence[Recipe]


@dataclass(frozen=True, eq=False)
class Stack:
    """A stack joins recipes along an axis on which each has the length 1."""

    axis: int
    operands: Sequence[Recipe]


@dataclass(frozen=True, eq=False)
class Patch:
    """A patch is the box of an array that one archive fills, with its recipe."""

    box: tuple[range, ...]
    recipe: Recipe

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.box))

    def selected(self, picks: Sequence[range], order: Order) -> "Patch | None":
        """Return the patch as it lies in a selection of the array, or None if outside.

        The selection takes the ascending `picks`, and then puts the axes in `order`.
        """
        box, sides = [], []
        for side, pick in zip(self.box, picks, strict=True):
            before, until = (
                len(range(pick.start, min(end, pick.stop), pick.step))
                for end in (side.start, side.stop)
            )
            if not (inside := pick[before:until]):
                return None
            box.append(range(before, until))
            start, stop = inside[0] - side.start, inside[-1] + 1 - side.start
            sides.append(slice(start, stop, inside.step))
        moved = tuple(range(1) if k is None else box[k] for k in order)
        return Patch(moved, rearranged(self.recipe, tuple(sides), order))

    def seams(self) -> tuple[tuple[int, ...], int]:
        """Return the shape of the stored chunks, and the steps that the first lacks."""
        grain, lead = [1] * len(self.box), 0
        for view in views_in(self.recipe):
            for k, axis in enumerate(view.axes):
                if axis is None or grain[k] > 1:
                    continue
                pick, side = view.picks[axis], view.grain[axis]
                grain[k] = max(side // pick.step, 1)
                if k == len(grain) - 1:
                    lead = pick.start % side // pick.step
        if isinstance(self.recipe, Stack):  # The operands may share what they read.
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
            chosen = recipe.operands[sides[recipe.axis]] or recipe.operands
            operands = [rearranged(x, sides, order) for x in chosen]
            if len(operands) == 1:
                return operands[0]
            return Stack(order.index(recipe.axis), operands)
        case np.ndarray() if recipe.ndim:
            sides_and_sizes = zip(sides, recipe.shape, strict=True)
            slices = tuple(
                side if n > 1 else slice(None) for side, n in sides_and_sizes
            )
            return _with_axes(recipe[slices], order)
    return recipe


def _with_axes(array: NDArray[Any], order: Order) -> NDArray[Any]:
    used = [k for k in order if k is not None]
    dropped = [k for k in range(array.ndim) if k not in used]
    shape = [1 if k is None else array.shape[k] for k in order]
    return array.transpose(*used, *dropped).reshape(shape)


def views_in(recipe: Recipe) -> Iterator[View]:
    if isinstance(recipe, View):
        yield recipe
    elif isinstance(recipe, Formula | Stack):
        for operand in recipe.operands:
            yield from views_in(operand)


def read(recipes: Sequence[Recipe], shape: Sequence[int]) -> list[NDArray[Any]]:
    """Read recipes of this shape. A slice that several of them need is read once."""
    cache: dict[object, NDArray[Any]] = {}
    return [_spread(_followed(recipe, shape, cache), shape) for recipe in recipes]


def _followed(
    recipe: Recipe, shape: Sequence[int], cache: dict[object, NDArray[Any]]
) -> Any:
    match recipe:
        case View():
            if (key := (id(recipe.stored), recipe.picks)) not in cache:
                where = tuple(slice(x.start, x.stop, x.step) for x in recipe.picks)
                cache[key] = recipe.stored[where]
            return _with_axes(cache[key], recipe.axes)
        case Formula():
            return recipe.function(
                *(_followed(x, shape, cache) for x in recipe.operands)
            )
        case Stack():
            thin = [1 if k == recipe.axis else n for k, n in enumerate(shape)]
            layers = [_spread(_followed(x, thin, cache), thin) for x in recipe.operands]
            return np.concatenate(layers, recipe.axis)
    return recipe


def _spread(values: Any, shape: Sequence[int]) -> NDArray[Any]:
    is_whole = np.shape(values) == tuple(shape)
    return np.asarray(values) if is_whole else np.broadcast_to(values, shape)
