"""Describe how to read the piece of an array that one archive holds, or a slice of it.

A *recipe* is an expression that gives an array when `read` evaluates it. It is a `View`
of a stored array, a `Formula` or a `Stack` of other recipes, an array in memory, or a
number. An axis of length 1 broadcasts. A *box* is a range of indices along each axis,
and each of those ranges is a *side*. A *patch* is a box with the recipe that fills it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Box: TypeAlias = tuple[slice, ...]
# An order rearranges axes. Entry k is the original axis that becomes axis k of the
# result, or None for a new axis of length 1.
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
        """Return what is left of the patch after indexing the array, or None.

        The indexing takes the ascending indices `picks` along each axis, and then puts
        the axes in `order`. The returned box refers to the indexed array.
        """
        box, sides = [], []
        for side, pick in zip(self.box, picks, strict=True):
            new_start, new_stop = (
                len(range(pick.start, min(end, pick.stop), pick.step))
                for end in (side.start, side.stop)
            )
            if not (picked_indices := pick[new_start:new_stop]):
                return None
            box.append(range(new_start, new_stop))
            start, stop = (
                picked_indices[0] - side.start,
                picked_indices[-1] + 1 - side.start,
            )
            sides.append(slice(start, stop, picked_indices.step))
        new_box = tuple(range(1) if k is None else box[k] for k in order)
        return Patch(new_box, rearranged(self.recipe, tuple(sides), order))

    def chunk_layout(self) -> tuple[tuple[int, ...], int]:
        """Return the shape of the stored chunks, and the offset of the first step.

        Both are measured along the axes of the patch. The offset is the number of steps
        in the first stored chunk that come before the patch begins.
        """
        grain, lead = [1] * len(self.box), 0
        for view in views_in(self.recipe):
            for k, axis in enumerate(view.axes):
                if axis is None or grain[k] > 1:
                    continue
                pick, side = view.picks[axis], view.grain[axis]
                grain[k] = max(side // pick.step, 1)
                if k == len(grain) - 1:
                    lead = pick.start % side // pick.step
        # A stack counts as one chunk, as its operands may read the same stored array.
        if isinstance(self.recipe, Stack):
            grain[self.recipe.axis] = len(self.recipe.operands)
        return tuple(grain), lead


def rearranged(recipe: Recipe, sides: Box, order: Order) -> Recipe:
    """Return a recipe that is sliced by `sides`, and then has its axes put in `order`.

    The order may omit axes of length 1.
    """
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
            sliced_operands = recipe.operands[sides[recipe.axis]] or recipe.operands
            operands = [rearranged(x, sides, order) for x in sliced_operands]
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
    kept_axes = [k for k in order if k is not None]
    dropped_axes = [k for k in range(array.ndim) if k not in kept_axes]
    shape = [1 if k is None else array.shape[k] for k in order]
    return array.transpose(*kept_axes, *dropped_axes).reshape(shape)


def views_in(recipe: Recipe) -> Iterator[View]:
    if isinstance(recipe, View):
        yield recipe
    elif isinstance(recipe, Formula | Stack):
        for operand in recipe.operands:
            yield from views_in(operand)


def read(recipes: Sequence[Recipe], shape: Sequence[int]) -> list[NDArray[Any]]:
    """Read recipes of this shape. A slice that several of them need is read once."""
    cache: dict[object, NDArray[Any]] = {}
    return [_broadcast_to(_evaluate(recipe, shape, cache), shape) for recipe in recipes]


def _evaluate(
    recipe: Recipe, shape: Sequence[int], cache: dict[object, NDArray[Any]]
) -> Any:
    """Evaluate a recipe. `cache` holds the slices of stored arrays read so far."""
    match recipe:
        case View():
            if (key := (id(recipe.stored), recipe.picks)) not in cache:
                slices = tuple(slice(x.start, x.stop, x.step) for x in recipe.picks)
                cache[key] = recipe.stored[slices]
            return _with_axes(cache[key], recipe.axes)
        case Formula():
            return recipe.function(
                *(_evaluate(x, shape, cache) for x in recipe.operands)
            )
        case Stack():
            layer_shape = [1 if k == recipe.axis else n for k, n in enumerate(shape)]
            layers = [
                _broadcast_to(_evaluate(x, layer_shape, cache), layer_shape)
                for x in recipe.operands
            ]
            return np.concatenate(layers, recipe.axis)
    return recipe


def _broadcast_to(values: Any, shape: Sequence[int]) -> NDArray[Any]:
    has_shape = np.shape(values) == tuple(shape)
    return np.asarray(values) if has_shape else np.broadcast_to(values, shape)
