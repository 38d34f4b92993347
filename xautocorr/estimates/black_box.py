"""Apply to estimates a function that takes only plain numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.estimates.algebra.expansion import Expansion, differentiated
from xautocorr.estimates.bundles import Bundle, estimates_in
from xautocorr.estimates.duck_array import Estimates
from xautocorr.inputs.containers import Data, split
from xautocorr.log_binning.bin_sums import Numbers


def apply(func: Callable[..., Any], *estimates: Any) -> Any:
    """Apply any function of plain DataArrays to estimates.

    `func` is differentiated numerically, so it must be smooth. It is called 34 times
    for the value and the test of linearity, and twice for each entry of the estimates.

    Parameters
    ----------
    func
        Takes the arguments with plain values in place of estimates. It returns a
        number, an array, a DataArray or a Dataset, always of the same shape.
    estimates
        DataArrays, Datasets or DataTrees of estimates. Anything else is passed as is.

    Examples
    --------
    >>> c = xr.DataArray([1.0, 3.0], {"t": [0, 1]})
    >>> c = xautocorr.external(c, 0.1, "c")
    >>> f"{xautocorr.apply(lambda c: c.interp(t=0.5), c):s}"
    '2.000(71)'
    """
    if not callable(func):
        raise TypeError(f"func must be a function, not {func!r}")
    bundle = Bundle(estimates)
    if not any(map(estimates_in, estimates)):
        raise TypeError("apply needs estimates, from .autocorr.estimate or external")
    result = _checked_result(func(*bundle.filled(bundle.flat.value)))
    shapes = {key: array.shape for key, array in split(result)[1].items()}
    size = sum(array.size for array in split(result)[1].values())

    def evaluate(values: Numbers) -> Numbers:
        try:
            arrays = split(_checked_result(func(*bundle.filled(values))))[1]
        except (ArithmeticError, ValueError):  # The values are outside func's domain.
            return np.full(size, np.nan)
        if {key: array.shape for key, array in arrays.items()} != shapes:
            raise ValueError(
                "the shape of func's result depends on the values; mask entries with "
                "NaN instead of dropping them"
            )
        return np.concatenate([[], *(np.ravel(x.values) for x in arrays.values())])

    with np.errstate(all="ignore"):
        expansion = differentiated(
            lambda trials: np.stack([*map(evaluate, trials)]), bundle.flat
        )
    return Bundle([_as_exact_estimates(result)]).filled(expansion)[0]


def _checked_result(result: Any) -> xr.DataArray | xr.Dataset:
    """Check that func has returned plain numbers, and wrap them for xarray."""
    if not isinstance(result, Data | xr.Variable):
        result = np.asarray(result)
    result = result if isinstance(result, xr.Dataset) else xr.DataArray(result)
    if estimates_in(result):
        raise TypeError("func returns estimates; pass all that it uses as arguments")
    if any(array.dtype.kind not in "biufc" for array in split(result)[1].values()):
        raise TypeError("func must return numbers, as an array, DataArray or Dataset")
    wrapped: xr.DataArray | xr.Dataset = result
    return wrapped


def _as_exact_estimates(plain: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Convert plain numbers to estimates that have no error."""
    if isinstance(plain, xr.Dataset):
        return plain.assign(
            {name: _as_exact_estimates(array) for name, array in plain.items()}
        )
    return plain.copy(data=Estimates(Expansion.of(plain.values)))
