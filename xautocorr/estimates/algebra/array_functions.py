"""Implement for expansions the numpy functions that xarray's methods call.

`expansion.py` defines entries, rows, slopes and probes.
"""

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
# These functions only select or reorder entries. `Estimates` applies them to its array
# of Jacobian row numbers, and needs no handler for them.
REARRANGING_FUNCTIONS = {
    *(np.reshape, np.ravel, np.transpose, np.moveaxis, np.swapaxes, np.broadcast_to),
    *(np.squeeze, np.expand_dims, np.flip, np.roll, np.take, np.repeat, np.tile),
    *(np.diagonal, np.copy, np.lib.stride_tricks.sliding_window_view),
}
# This maps each function that finds an index to the one that finds the value there.
_EXTREME_OF_ARG_FUNCTION: dict[Handler, Handler] = {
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


def _rearrange(
    function: Handler, x: Expansion, *args: Any, **keywords: Any
) -> Expansion:
    return x.take(function(x.rows, *args, **keywords))


def _join(function: Handler, arrays: Sequence[Any], axis: int = 0) -> Expansion:
    return rearranged(lambda *rows: function(rows, axis), *arrays)


def _array_like(function: Handler, x: Expansion, *args: Any, **keywords: Any) -> Any:
    """Handle `zeros_like` and its kin.

    A floating or complex result is an exact expansion, so that estimates can be
    assigned into it.
    """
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
        return _rearrange(np.pad, x, pad_width, mode)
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


def _with_reduced_axis_last(x: Expansion, axis: Any, keepdims: bool) -> Expansion:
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
    x = _with_reduced_axis_last(x, axis, keepdims)
    total = _linear(x, sparse.csr_array(np.ones((1, x.shape[-1]))))
    return elementwise.exact_if_cancelled(total.reshape(*x.shape[:-1]), x)


def _mean(
    skipna: bool, x: Expansion, axis: Any = None, dtype: Any = None, **keywords: Any
) -> Any:
    is_counted = ~(np.isnan(x.value) & skipna)
    total = _sum(_where(is_counted, x, 0.0), axis, **keywords)
    return elementwise.call(np.divide, total, is_counted.sum(axis, **keywords))


def _without_nan(handler: Handler, x: Expansion, *args: Any, **keywords: Any) -> Any:
    return handler(_where(np.isnan(x.value), 0.0, x), *args, **keywords)


def _linear_along_axis(
    function: Handler, x: Expansion, *args: Any, axis: Any = None, **keywords: Any
) -> Any:
    """Apply a function that is linear along one axis, such as `np.cumsum`.

    Its matrix is found by applying it to the identity.
    """
    if axis is None:
        raise NotCarried(f"numpy.{function.__name__} without axis=")
    matrix = function(np.eye(x.shape[axis]), *args, axis=0, **keywords)
    result = _linear(_rearrange(np.moveaxis, x, axis, -1), sparse.csr_array(matrix))
    return _rearrange(np.moveaxis, result, -1, axis)


def _extreme(
    function: Handler, x: Expansion, axis: Any = None, *, keepdims: bool = False
) -> Expansion:
    """Take a minimum or maximum, with the slopes of the entry that attains it.

    The probes show whether another entry could attain it within the errors.
    """
    x = _with_reduced_axis_last(x, axis, keepdims)
    has_value = ~np.isnan(x.value).all(-1)
    points = np.full((*x.shape[:-1], N_POINTS), np.nan)
    points[has_value] = function(x.points[has_value], axis=-2)
    extreme_index = (x.value == points[..., :1]).argmax(-1, keepdims=True)
    rows = np.take_along_axis(x.rows, extreme_index, -1)[..., 0]
    return chained(points, [(1.0, x.take(rows))])


def _index_of_extreme(function: Handler, x: Expansion, axis: Any = None) -> Any:
    """Return the index of a minimum or maximum.

    An index cannot carry a flag, so it is refused if the noise could change it.
    """
    extreme = _extreme(_EXTREME_OF_ARG_FUNCTION[function], x, axis)
    if (is_ambiguous := extreme.is_nonlinear() & ~np.isnan(extreme.value)).any():
        raise ValueError(
            f"within their errors, several entries could be the extreme one, in "
            f"{is_ambiguous.sum()} of {is_ambiguous.size} cases. Whatever you selected "
            "by that index would be biased. Take max() or min(), which flag this; or, "
            "for a mere guess, the index of .autocorr.summary().value"
        )
    return function(x.value, axis)


def _expand_ellipsis(subscripts: str, ndims: Sequence[int]) -> str:
    """Replace "..." in einsum subscripts by letters, aligned as in broadcasting."""
    input_part, arrow, output = subscripts.replace(" ", "").partition("->")
    unused_letters = "".join(c for c in ascii_letters if c not in subscripts)
    inputs, ellipsis_letters = [], ""
    for term, ndim in zip(input_part.split(","), ndims, strict=True):
        letters = unused_letters[: ndim - len(term.replace("...", ""))][::-1]
        inputs.append(term.replace("...", letters))
        ellipsis_letters = max(ellipsis_letters, letters, key=len)
    return ",".join(inputs) + arrow + output.replace("...", ellipsis_letters)


def _einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Expansion:
    """Evaluate `einsum` as a sum of products. The output axes must be explicit.

    xarray's `dot` always spells them out.
    """
    arrays = [Expansion.of(x) for x in operands]
    subscripts = _expand_ellipsis(subscripts, [len(x.shape) for x in arrays])
    input_part, arrow, output = subscripts.partition("->")
    inputs = input_part.split(",")
    if not arrow or [len(x.shape) for x in arrays] != list(map(len, inputs)):
        raise NotCarried("numpy.einsum with axes that are not spelt out")
    letters = "".join(dict.fromkeys(output + "".join(inputs)))
    factors = []
    for x, term in zip(arrays, inputs, strict=True):
        rows = np.einsum(f"{term}->{''.join(c for c in letters if c in term)}", x.rows)
        missing_axes = [k for k, c in enumerate(letters) if c not in term]
        factors.append(x.take(np.expand_dims(rows, missing_axes)))
    multiply: Handler = functools.partial(elementwise.call, np.multiply)
    product = functools.reduce(multiply, factors)
    return _sum(product, tuple(range(len(output), len(letters))))


def _tensordot(a: Any, b: Any, axes: tuple[Sequence[int], Sequence[int]]) -> Expansion:
    """Evaluate `tensordot`, which xarray's `dot` calls if opt_einsum is installed."""
    n_a, n_b = np.ndim(Expansion.of(a).value), np.ndim(Expansion.of(b).value)
    a_letters, b_letters = ascii_letters[:n_a], list(ascii_letters[n_a : n_a + n_b])
    for i, j in zip(*axes, strict=True):
        b_letters[j] = a_letters[i]
    all_letters = a_letters + "".join(b_letters)
    output = "".join(c for c in all_letters if all_letters.count(c) == 1)
    return _einsum(f"{a_letters},{all_letters[n_a:]}->{output}", a, b)


def _angle(x: Expansion) -> Any:
    return elementwise.call(np.arctan2, x.mapped(np.imag), x.mapped(np.real))


def _handled_by(handler: Handler, *functions: Handler) -> dict[Handler, Handler]:
    return {f: functools.partial(handler, f) for f in functions}


HANDLERS: dict[Handler, Handler] = {
    **_handled_by(
        _on_values, np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj
    ),
    **_handled_by(_index_of_extreme, *_EXTREME_OF_ARG_FUNCTION),
    **_handled_by(_join, np.concatenate, np.stack),
    **_handled_by(
        _array_like, np.zeros_like, np.ones_like, np.empty_like, np.full_like
    ),
    **_handled_by(_linear_along_axis, np.cumsum, np.gradient),
    **_handled_by(_extreme, *_EXTREME_OF_ARG_FUNCTION.values()),
    np.where: _where,
    np.pad: _pad,
    np.clip: _clip,
    np.sum: _sum,
    np.nansum: functools.partial(_without_nan, _sum),
    np.nancumsum: functools.partial(
        _without_nan, functools.partial(_linear_along_axis, np.cumsum)
    ),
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
