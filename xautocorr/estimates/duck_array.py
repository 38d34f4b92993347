"""Define the duck array that xarray holds in place of plain numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

from xautocorr.compiling.compiled import Integers
from xautocorr.estimates import plain_form, texts
from xautocorr.estimates.algebra import elementwise
from xautocorr.estimates.algebra.array_functions import (
    HANDLERS,
    REARRANGING_FUNCTIONS,
    NotCarried,
)
from xautocorr.estimates.algebra.expansion import Expansion, rearranged
from xautocorr.estimates.condensing import with_long_sums_kept_once
from xautocorr.states.stored.pickling import reduced

# These types wrap an array of estimates, so an operation with one of them is left to
# xarray.
_WRAPPERS = (xr.DataArray, xr.Dataset, xr.DataTree, xr.Variable)


class Estimates(NDArrayOperatorsMixin):
    """The `.data` of a DataArray of estimates: values that know how they fluctuate.

    `estimate`, `as_estimates`, `external` and `load_estimates` make them. Work with the
    DataArray. In an f-string, `{x:s}` gives 0.1258(24) and `{x:.3f}` gives
    0.126 ± 0.002. A complex estimate prints each part with its own error, whereas its
    `std_error` covers both. `==` needs the same value and the same noise.
    """

    def __init__(self, expansion: Expansion) -> None:
        # The expansion sits in a one-element list that all views of this array share,
        # so that each view sees what is assigned through another. `_rows` holds the
        # flat indices of this array's entries in that expansion.
        self._shared = [expansion]
        self._rows = expansion.rows
        # This caches the pair (shared expansion, this array's entries of it), until an
        # assignment replaces the shared expansion.
        self._cache: tuple[Expansion, Expansion] | None = expansion, expansion

    @property
    def expansion(self) -> Expansion:
        (shared,) = self._shared
        if self._cache is None or self._cache[0] is not shared:
            self._cache = shared, shared.take(self._rows)
        return self._cache[1]

    def _at_rows(self, rows: Integers) -> "Estimates":
        """Return the entries at these flat indices of the shared expansion.

        The result is a view of this array if `rows` is a writable view of `_rows`, so
        that views arise just where they do in numpy.
        """
        if not (rows.flags.writeable and np.may_share_memory(rows, self._rows)):
            return Estimates(self._shared[0].take(rows))
        view = object.__new__(Estimates)
        view._shared, view._rows, view._cache = self._shared, rows, None
        return view

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rows.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._shared[0].points.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self._rows.size

    @property
    def real(self) -> "Estimates":
        if self.dtype.kind != "c":
            return self[...]
        return Estimates(self.expansion.mapped(np.real))

    @property
    def imag(self) -> "Estimates":
        if self.dtype.kind != "c":  # xarray asks for this whenever it wraps an array.
            return Estimates(Expansion.of(np.zeros(self.shape)))
        return Estimates(self.expansion.mapped(np.imag))

    def conj(self) -> "Estimates":
        return Estimates(self.expansion.mapped(np.conjugate))

    conjugate = conj

    def astype(self, dtype: Any, **keywords: Any) -> "Estimates":
        """Convert to a floating or complex type, but always keep double precision."""
        if np.dtype(dtype).kind not in ("c", self.dtype.kind):
            raise NotCarried(f"the type {np.dtype(dtype)}")
        double_dtype = np.result_type(dtype, self.dtype)
        return Estimates(self.expansion.mapped(lambda x: x.astype(double_dtype)))

    def reshape(self, shape: Sequence[int]) -> "Estimates":
        return self._at_rows(self._rows.reshape(shape))

    def transpose(self, axes: Sequence[int] | None = None) -> "Estimates":
        return self._at_rows(self._rows.transpose(axes))

    def copy(self) -> "Estimates":
        return Estimates(self.expansion)

    def __deepcopy__(self, memo: object) -> "Estimates":
        return self.copy()

    __copy__ = copy

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: Any) -> "Estimates":
        return self._at_rows(np.asarray(self._rows[key]))

    def __setitem__(self, key: Any, value: Any) -> None:
        def assign(rows: Any, new: Any) -> Any:
            rows = np.array(rows).ravel()
            rows[self._rows[key]] = new
            return rows

        self._shared[0] = rearranged(assign, self._shared[0], _unwrapped(value))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any
    ) -> Any:
        if any(isinstance(operand, _WRAPPERS) for operand in inputs):
            return NotImplemented
        (out,) = keywords.pop("out", [None])[:1]
        is_plain_call = method == "__call__" and ufunc.nout == 1 and not ufunc.signature
        if keywords or not is_plain_call or not isinstance(out, Estimates | None):
            raise NotCarried(f"this use of numpy.{ufunc.__name__}")
        result = elementwise.call(ufunc, *_unwrapped(inputs))
        if out is None:
            return _wrapped(result)
        out[...] = result
        return out

    def __array_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any],
        keywords: Mapping[str, Any],
    ) -> Any:
        if function in REARRANGING_FUNCTIONS and args and args[0] is self:
            return self._at_rows(
                np.asarray(function(self._rows, *args[1:], **keywords))
            )
        if function not in HANDLERS:
            raise NotCarried(f"numpy.{function.__name__}")
        options = {k: _unwrapped(v) for k, v in keywords.items() if v is not None}
        result = HANDLERS[function](*_unwrapped(args), **options)
        if isinstance(result, Expansion):
            return Estimates(with_long_sums_kept_once(result))
        return result

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise NotCarried("an operation that needs plain numbers")

    __array__ = __float__ = __complex__ = __int__ = __bool__ = _refuse
    item = round = argsort = searchsorted = _refuse

    def __repr__(self) -> str:
        return texts.in_full(self.expansion)

    def _repr_inline_(self, max_width: int) -> str:
        return texts.in_one_line(self.expansion, max_width)

    def __format__(self, spec: str) -> str:
        return texts.formatted(self.expansion, spec)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self, plain_form.to_plain(self.expansion))

    def __setstate__(self: Self, plain: dict[str, Any]) -> None:
        Estimates.__init__(self, plain_form.from_plain(plain))


def _unwrapped(argument: Any) -> Any:
    if isinstance(argument, list | tuple):
        return type(argument)(map(_unwrapped, argument))
    return argument.expansion if isinstance(argument, Estimates) else argument


def _wrapped(result: Any) -> Any:
    return Estimates(result) if isinstance(result, Expansion) else result
