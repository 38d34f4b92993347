"""Implement for expansions the numpy functions that xarray's methods call."""

import functools
from collections.abc import Callable, Sequence
from string import ascii_letters
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import sparse

from xautocorr.estimates.algebra import elementwise
from xautocorr.estimates.algebra.expansion import (
    N_POINTS,
    Expansion,
    chained,
    rearranged,
)

Handler = Callable[..., Any]
# These only move entries about, so the duck array applies them to its row numbers.
MOVING = {
    *(np.reshape, np.ravel, np.transpose, np.moveaxis, np.swapaxes, np.broadcast_to),
    *(np.squeeze, np.expand_dims, np.flip, np.roll, np.take, np.repeat, np.tile),
    *(np.diagonal, np.copy, np.lib.stride_tricks.sliding_window_view),
}
_EXTREMES: dict[Handler, Handler] = {
    np.argmin: np.min,
    np.argmax: np.max,
    np.nanargmin: np.nanmin,
    np.nanargmax: np.nanmax,
}


class NotCarried(TypeError):
    """The error for an operation that would drop the uncertainty."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot carry the errors of estimates. Carry them through any "
            "function with xautocorr.apply(func, estimates); or take plain numbers "
            "from .autocorr.summary(), draw them with .autocorr.plot(), and store "
            "them with .autocorr.save(path)"
        )


def _on_values(function: Handler, x: Expansion, *args: Any, **keywords: Any) -> Any:
    return function(x.value, *args, **keywords)


def _moving(function: Handler, x: Expansion, *args: Any, **keywords: Any) -> Expansion:
    return x.take(function(x.rows, *args, **keywords))


def _joining(function: Handler, arrays: Sequence[Any], axis: int = 0) -> Expansion:
    return rearranged(lambda *rows: function(rows, axis), *arrays)


def _filling(function: Handler, x: Expansion, *args: Any, **keywords: Any) -> Any:
    """Handle `zeros_like` and its kin. A result of floats can hold estimates."""
    if any(isinstance(arg, Expansion) for arg in (*args, *keywords.values())):
        raise NotCarried(f"numpy.{function.__name__}")
    plain = function(x.value, *args, **keywords)
    return Expansion.of(plain) if plain.dtype.kind in "fc" else plain


def _where(condition: Any, x: Any, y: Any) -> Expansion:
    if isinstance(condition, Expansion):
        raise NotCarried("a condition")
    return rearranged(functools.partial(np.where, condition), x, y)


def _pad(
    x: Expansion, pad_width: Any, mode: str = "constant", **options: Any
) -> Expansion:
    if mode in ("edge", "reflect", "symmetric", "wrap") and not options:
        return _moving(np.pad, x, pad_width, mode)
    if mode != "constant":
        raise NotCarried(f"padding in the mode {mode!r}")
    return rearranged(
        lambda rows, fill: np.pad(rows, pad_width, constant_values=fill),
        x,
        options.get("constant_values", 0.0),
    )


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    x, low, high = a, limits.pop("min", a_min), limits.pop("max", a_max)
    if limits:
        raise NotCarried(f"numpy.clip with {next(iter(limits))}=")
    x = x if low is None else elementwise.call(np.maximum, x, low)
    return x if high is None else elementwise.call(np.minimum, x, high)


def _gathered(x: Expansion, axis: Any, keepdims: bool) -> Expansion:
    """Merge the axes that are to be reduced into one last axis."""
    all_axes = range(len(x.shape))
    axes = normalize_axis_tuple(all_axes if axis is None else axis, len(x.shape))
    remaining_axes = [k for k in all_axes if k not in axes]
    shape = [
        1 if k in axes else x.shape[k]
        for k in all_axes
        if keepdims or k in remaining_axes
    ]
    length = int(np.prod([x.shape[k] for k in axes]))
    return x.take(x.rows.transpose(*remaining_axes, *axes).reshape(*shape, length))


def _linear(x: Expansion, matrix: Any) -> Expansion:
    """Apply a matrix of shape (new, old) to the last axis."""
    *shape, _ = x.shape
    slopes = sparse.kron(sparse.eye_array(int(np.prod(shape))), matrix, format="csr")
    points = slopes @ x.points.reshape(-1, N_POINTS)
    return chained(points.reshape(*shape, matrix.shape[0], N_POINTS), [(slopes, x)])


def _sum(
    x: Expansion, axis: Any = None, dtype: Any = None, *, keepdims: bool = False
) -> Expansion:
    x = _gathered(x, axis, keepdims)
    total = _linear(x, sparse.csr_array(np.ones((1, x.shape[-1]))))
    return elementwise.exact_if_cancelled(total.reshape(*x.shape[:-1]), x)


def _mean(
    skipna: bool, x: Expansion, axis: Any = None, dtype: Any = None, **keywords: Any
) -> Any:
    valid = ~(np.isnan(x.value) & skipna)
    total = _sum(_where(valid, x, 0.0), axis, **keywords)
    return elementwise.call(np.divide, total, valid.sum(axis, **keywords))


def _without_nan(handler: Handler, x: Expansion, *args: Any, **keywords: Any) -> Any:
    return handler(_where(np.isnan(x.value), 0.0, x), *args, **keywords)


def _along(
    function: Handler, x: Expansion, *args: Any, axis: Any = None, **keywords: Any
) -> Any:
    """Apply a function that is linear along one axis, such as `np.cumsum`.

    Its matrix is found by applying it to the identity.
    """
    if axis is None:
        raise NotCarried(f"numpy.{function.__name__} without axis=")
    matrix = function(np.eye(x.shape[axis]), *args, axis=0, **keywords)
    result = _linear(_moving(np.moveaxis, x, axis, -1), sparse.csr_array(matrix))
    return _moving(np.moveaxis, result, -1, axis)


def _extreme(
    function: Handler, x: Expansion, axis: Any = None, *, keepdims: bool = False
) -> Expansion:
    """Take a minimum or maximum, with the slopes of the entry that attains it.

    The probes show whether another entry could attain it within the errors.
    """
    x = _gathered(x, axis, keepdims)
    known = ~np.isnan(x.value).all(-1)
    points = np.full((*x.shape[:-1], N_POINTS), np.nan)
    points[known] = function(x.points[known], axis=-2)
    winner = (x.value == points[..., :1]).argmax(-1, keepdims=True)
    rows = np.take_along_axis(x.rows, winner, -1)[..., 0]
    return chained(points, [(1.0, x.take(rows))])


def _place_of_extreme(function: Handler, x: Expansion, axis: Any = None) -> Any:
    """Return the index of a minimum or maximum.

    An index cannot carry a flag, so it is refused if the noise could change it.
    """
    extreme = _extreme(_EXTREMES[function], x, axis)
    if (contested := extreme.is_nonlinear() & ~np.isnan(extreme.value)).any():
        raise ValueError(
            f"within their errors, several entries could be the extreme one, in "
            f"{contested.sum()} of {contested.size} cases. Whatever you selected by "
            "that index would be biased. Take max() or min(), which flag this; or, for "
            "a mere guess, the index of .autocorr.summary().value"
        )
    return function(x.value, axis)


def _spelt_out(subscripts: str, ndims: Sequence[int]) -> str:
    """Give letters to the axes that "..." stands for, matching them from the end."""
    input_part, arrow, output = subscripts.replace(" ", "").partition("->")
    free = "".join(c for c in ascii_letters if c not in subscripts)
    inputs, shared = [], ""
    for term, ndim in zip(input_part.split(","), ndims, strict=True):
        letters = free[: ndim - len(term.replace("...", ""))][::-1]
        inputs.append(term.replace("...", letters))
        shared = max(shared, letters, key=len)
    return ",".join(inputs) + arrow + output.replace("...", shared)


def _einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Expansion:
    """Evaluate `einsum` as a sum of products. The output axes must be explicit.

    xarray's `dot` always spells them out.
    """
    arrays = [Expansion.of(x) for x in operands]
    subscripts = _spelt_out(subscripts, [len(x.shape) for x in arrays])
    input_part, arrow, output = subscripts.partition("->")
    inputs = input_part.split(",")
    if not arrow or [len(x.shape) for x in arrays] != list(map(len, inputs)):
        raise NotCarried("numpy.einsum with axes that are not spelt out")
    letters = "".join(dict.fromkeys(output + "".join(inputs)))
    factors = []
    for x, term in zip(arrays, inputs, strict=True):
        rows = np.einsum(f"{term}->{''.join(c for c in letters if c in term)}", x.rows)
        absent = [k for k, c in enumerate(letters) if c not in term]
        factors.append(x.take(np.expand_dims(rows, absent)))
    multiply: Handler = functools.partial(elementwise.call, np.multiply)
    product = functools.reduce(multiply, factors)
    return _sum(product, tuple(range(len(output), len(letters))))


def _tensordot(a: Any, b: Any, axes: tuple[Sequence[int], Sequence[int]]) -> Expansion:
    """Evaluate `tensordot`, which xarray's `dot` calls if opt_einsum is installed."""
    n_a, n_b = np.ndim(Expansion.of(a).value), np.ndim(Expansion.of(b).value)
    first, second = ascii_letters[:n_a], list(ascii_letters[n_a : n_a + n_b])
    for i, j in zip(*axes, strict=True):
        second[j] = first[i]
    both = first + "".join(second)
    output = "".join(c for c in both if both.count(c) == 1)
    return _einsum(f"{first},{both[n_a:]}->{output}", a, b)


def _angle(x: Expansion) -> Any:
    return elementwise.call(np.arctan2, x.mapped(np.imag), x.mapped(np.real))


def _handled_by(handler: Handler, *functions: Handler) -> dict[Handler, Handler]:
    return {f: functools.partial(handler, f) for f in functions}


HANDLERS: dict[Handler, Handler] = {
    **_handled_by(
        _on_values, np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj
    ),
    **_handled_by(_place_of_extreme, *_EXTREMES),
    **_handled_by(_joining, np.concatenate, np.stack),
    **_handled_by(_filling, np.zeros_like, np.ones_like, np.empty_like, np.full_like),
    **_handled_by(_along, np.cumsum, np.gradient),
    **_handled_by(_extreme, *_EXTREMES.values()),
    np.where: _where,
    np.pad: _pad,
    np.clip: _clip,
    np.sum: _sum,
    np.nansum: functools.partial(_without_nan, _sum),
    np.nancumsum: functools.partial(_without_nan, functools.partial(_along, np.cumsum)),
    np.mean: functools.partial(_mean, False),
    np.nanmean: functools.partial(_mean, True),
    np.einsum: _einsum,
    np.tensordot: _tensordot,
    np.angle: _angle,
    np.real: lambda x: x.mapped(np.real),
    np.imag: lambda x: x.mapped(np.imag),
    np.result_type: lambda *args: np.result_type(
        *(x.points.dtype if isinstance(x, Expansion) else x for x in args)
    ),
}
