"""A *patchwork* is a dask array that remembers which archives its samples come from.

The chunks of a dask array form one grid, which cannot follow archives that differ in
length and in their stored chunks. A `Patchwork` has such a grid for dask, and beside it
a `Patch` for each archive, with NaN between them. Reductions read the patches. Slices,
transposes and arithmetic keep them; any other operation gives a plain dask array.

`patches.py` defines the terms patch, box and recipe.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike, NDArray

from xautocorr.engine.patches import (
    Box,
    Formula,
    Order,
    Patch,
    Recipe,
    Stack,
    View,
    read,
    rearranged,
)

# The methods of a dask array have no annotations.
_DaskArray: Any = da.Array


def _operation(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    """Make the method for an operator, which builds dask's graph and keeps patches."""
    method = getattr(da.Array, f"__{'r' * is_reflected}{name}__")

    def operate(*operands: Any) -> Any:
        in_order = operands[::-1] if is_reflected else operands
        return applied(method(*operands), getattr(operator, name), in_order)

    return operate


class Patchwork(_DaskArray):  # type: ignore[misc]
    """A patchwork is a dask array that also knows the patches that it consists of."""

    _patches: Sequence[Patch]
    _patched_name: str

    __add__, __radd__ = _operation("add"), _operation("add", True)
    __sub__, __rsub__ = _operation("sub"), _operation("sub", True)
    __mul__, __rmul__ = _operation("mul"), _operation("mul", True)
    __truediv__, __rtruediv__ = _operation("truediv"), _operation("truediv", True)
    __pow__, __rpow__ = _operation("pow"), _operation("pow", True)
    __neg__, __abs__ = _operation("neg"), _operation("abs")

    def __array_ufunc__(
        self, numpy_ufunc: Any, method: Any, *inputs: Any, **kwargs: Any
    ) -> Any:
        result = super().__array_ufunc__(numpy_ufunc, method, *inputs, **kwargs)
        is_elementwise = method == "__call__" and not (numpy_ufunc.signature or kwargs)
        return applied(result, numpy_ufunc, inputs) if is_elementwise else result

    def astype(self, dtype: DTypeLike, **keywords: Any) -> Any:
        result = super().astype(dtype, **keywords)
        return applied(result, functools.partial(_cast, result.dtype), [self])

    def copy(self) -> Any:
        return _patched(super().copy(), patches_of(self))

    def transpose(self, *axes: Any) -> Any:
        result = super().transpose(*axes)
        given_axes = np.ravel(axes).tolist() or range(self.ndim)[::-1]
        order = [axis % self.ndim for axis in given_axes]
        return _selected(result, self, [*map(range, self.shape)], order)

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        selection = _basic_selection(key, self.shape)
        return _selected(result, self, *selection) if selection else result


def patches_of(array: Any) -> Sequence[Patch] | None:
    """Return an array's patches, or None if it has none that are still valid.

    An assignment such as `array[0] = 1` changes the array's name in dask, but not its
    patches. So the patches count only under the name that they were made for.
    """
    is_current = isinstance(array, Patchwork) and array.name == array._patched_name
    return array._patches if is_current else None


def _patched(array: da.Array, patches: Sequence[Patch] | None) -> da.Array:
    """Return the array as a `Patchwork` of these patches, or unchanged for None."""
    if patches is None:
        return array
    patchwork = Patchwork(array.dask, array.name, array.chunks, dtype=array.dtype)
    patchwork._patches, patchwork._patched_name = patches, array.name
    return patchwork


def of_patches(
    patches: Sequence[Patch], shape: Sequence[int], dtype: DTypeLike, chunks: Any
) -> da.Array:
    """Make a `Patchwork` from disjoint patches, with `chunks` as its grid for dask."""
    reader = _GridReader(patches, tuple(shape), np.dtype(dtype))
    meta = np.empty((0,) * len(shape), dtype)
    grid = da.from_array(reader, chunks, name=False, fancy=False, meta=meta)
    return _patched(grid, patches)


def of_stored(stored: Any, grain: Sequence[int], chunks: Any) -> Any:
    """Make an array of one patch, from anything that can be indexed with slices."""
    view = View.of(stored, grain)
    return of_patches([Patch(view.picks, view)], stored.shape, stored.dtype, chunks)


def placed(array: Any, corner: Sequence[int], dtype: DTypeLike) -> list[Patch]:
    """Return the patches that put a numpy or dask array inside a larger array.

    `corner` is the index in the larger array of the first element. The larger array has
    the type `dtype`, and may have further axes in front.
    """
    patches = patches_of(array)
    if patches is None:
        is_lazy = isinstance(array, da.Array)
        recipe = View.of(_ComputeOnRead(array), array.chunksize) if is_lazy else array
        patches = [Patch(tuple(map(range, array.shape)), recipe)]
    order = [*[None] * (len(corner) - array.ndim), *range(array.ndim)]
    cast, shifted_patches = functools.partial(_cast, np.dtype(dtype)), []
    for patch in patches:
        if expanded_patch := patch.selected([*map(range, array.shape)], order):
            box = zip(expanded_patch.box, corner, strict=True)
            shifted_patches.append(
                Patch(
                    tuple(
                        range(offset + side.start, offset + side.stop)
                        for side, offset in box
                    ),
                    Formula(cast, [expanded_patch.recipe]),
                )
            )
    return shifted_patches


def layered(arrays: Sequence[Any]) -> da.Array | None:
    """Stack arrays along a new first axis, if their patches fill the same boxes."""
    first = arrays[0]
    if (boxes := common_patches(arrays, first.shape)) is None:
        return None
    sides, order = (slice(None),) * first.ndim, [None, *range(first.ndim)]
    patches = [
        Patch(
            (range(len(arrays)), *box),
            Stack(0, [rearranged(recipe, sides, order) for recipe in recipes]),
        )
        for box, recipes in boxes
    ]
    shape, chunks = (len(arrays), *first.shape), (len(arrays), *first.chunks)
    return of_patches(patches, shape, first.dtype, chunks)


def applied(result: Any, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Attach patches to `result`, which is the lazy value of `function(*operands)`.

    The function acts on each element. The result gets patches only if those of all lazy
    operands fill the same boxes, and if the function gives NaN for the NaN between the
    boxes. Otherwise it is returned unchanged.
    """
    if not isinstance(result, da.Array):
        return result
    boxes = common_patches(operands, result.shape)
    if boxes is None:
        return result
    patches = [Patch(box, Formula(function, recipes)) for box, recipes in boxes]
    if sum(np.prod(patch.shape, dtype=int) for patch in patches) < result.size:
        blanks = [
            np.full((), np.nan, x.dtype) if isinstance(x, da.Array) else x
            for x in operands
        ]
        with np.errstate(all="ignore"):
            if result.dtype.kind not in "fc" or not np.isnan(function(*blanks)).all():
                return result
    return _patched(result, patches)


def common_patches(
    operands: Sequence[Any], shape: Sequence[int]
) -> list[tuple[tuple[range, ...], list[Recipe]]] | None:
    """Return each box of the operands' patches, with each operand's recipe for it.

    The operands are broadcast to `shape`. Return None unless all lazy operands have
    patches, and these fill the same boxes.
    """
    patches_by_operand: dict[int, list[Patch]] = {}
    for k, operand in enumerate(operands):
        if (patches := patches_of(operand)) is not None and operand.ndim == len(shape):
            patches_by_operand[k] = [
                _broadcast(patch, operand.shape, shape) for patch in patches
            ]
        elif type(operand) is not np.ndarray and not np.isscalar(operand):
            return None
    boxes = {
        tuple(patch.box for patch in patches) for patches in patches_by_operand.values()
    }
    if len(boxes) != 1:
        return None
    # Arrays in memory are copied, as the caller may change them before the read.
    operands = [x.copy() if type(x) is np.ndarray else x for x in operands]
    return [
        (
            box,
            [
                patches_by_operand[k][box_index].recipe
                if k in patches_by_operand
                else _slice_to_box(operand, box)
                for k, operand in enumerate(operands)
            ],
        )
        for box_index, box in enumerate(boxes.pop())
    ]


def _broadcast(
    patch: Patch, old_shape: Sequence[int], new_shape: Sequence[int]
) -> Patch:
    sides = zip(patch.box, old_shape, new_shape, strict=True)
    box = tuple(side if n == size else range(size) for side, n, size in sides)
    return Patch(box, patch.recipe)


def _slice_to_box(operand: Any, box: Sequence[range]) -> Recipe:
    """Return the part of an operand in memory that lies in this box."""
    if np.ndim(operand):
        operand = operand[(None,) * (len(box) - operand.ndim)]
    return rearranged(operand, as_slices(box), range(len(box)))


def as_slices(box: Sequence[range]) -> Box:
    return tuple(slice(side.start, side.stop) for side in box)


def _selected(
    result: da.Array, array: da.Array, picks: Sequence[range], order: Order
) -> da.Array:
    """Give `result` the patches of `array`, indexed as in `Patch.selected`."""
    if (patches := patches_of(array)) is None:
        return result
    selected_patches = (patch.selected(picks, order) for patch in patches)
    return _patched(
        result,
        [selected_patch for selected_patch in selected_patches if selected_patch],
    )


def _basic_selection(
    key: Any, shape: Sequence[int]
) -> tuple[list[range], list[int | None]] | None:
    """Convert an index to the arguments `picks` and `order` of `Patch.selected`.

    The index may hold integers, ascending slices, None and an ellipsis. Return None for
    any other index.
    """
    entries = list(key) if isinstance(key, tuple) else [key]
    if not any(entry is ... for entry in entries):
        entries.append(...)
    n_indexed_axes = sum(entry is not None and entry is not ... for entry in entries)
    ellipsis_index = next(k for k, entry in enumerate(entries) if entry is ...)
    entries[ellipsis_index : ellipsis_index + 1] = [slice(None)] * (
        len(shape) - n_indexed_axes
    )
    picks: list[range] = []
    order: list[int | None] = []
    for entry in entries:
        if entry is None:
            order.append(None)
        elif isinstance(entry, slice) and (entry.step or 1) > 0:
            order.append(len(picks))
            picks.append(range(shape[len(picks)])[entry])
        elif isinstance(entry, int | np.integer) and not isinstance(entry, bool):
            place = range(shape[len(picks)])[entry]
            picks.append(range(place, place + 1))
        else:
            return None
    return picks, order


def _cast(dtype: np.dtype[Any], values: Any) -> NDArray[Any]:
    return np.asarray(values).astype(dtype, copy=False)


class _GridReader:
    """This reader fills the blocks of dask's grid from the patches."""

    def __init__(
        self, patches: Sequence[Patch], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self.shape, self.ndim, self.dtype = shape, len(shape), dtype
        self._patches = patches
        ends = [[(side.start, side.stop) for side in patch.box] for patch in patches]
        self._ends = np.reshape(ends, (len(patches), len(shape), 2))

    def __getitem__(self, key: Any) -> NDArray[Any]:
        selection = _basic_selection(key, self.shape)
        assert selection is not None
        picks, order = selection
        shape = tuple(1 if k is None else len(picks[k]) for k in order)
        starts, stops = [x.start for x in picks], [x.stop for x in picks]
        overlaps = (self._ends[..., 0] < stops) & (self._ends[..., 1] > starts)
        overlapping_patches = (
            self._patches[k] for k in np.flatnonzero(overlaps.all(1)).tolist()
        )
        pieces = [
            x for patch in overlapping_patches if (x := patch.selected(picks, order))
        ]
        if pieces and pieces[0].shape == shape:
            return np.require(read([pieces[0].recipe], shape)[0], requirements="W")
        block = np.full(shape, np.nan if self.dtype.kind in "fc" else 0, self.dtype)
        for piece in pieces:
            (block[as_slices(piece.box)],) = read([piece.recipe], piece.shape)
        return block


class _ComputeOnRead:
    """This wraps a plain dask array, and computes a slice in the task that reads it."""

    def __init__(self, array: da.Array) -> None:
        self._array, self.shape = array, array.shape

    def __getitem__(self, key: Box) -> NDArray[Any]:
        return np.asarray(self._array[key].compute(scheduler="sync", callbacks=[]))
