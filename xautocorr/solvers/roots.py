"""Find the roots of functions of estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import elementwise

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.expansion import chained, flagged
from xautocorr.estimates.black_box import apply
from xautocorr.estimates.bundles import Bundle, expansion_of, values_of
from xautocorr.estimates.duck_array import Estimates
from xautocorr.status import Status

# The search starts within the share `_FIRST_WIDTH` of the guess, and widens up to
# `_N_STRIDES` times by the factor `_STRIDE`. With larger strides it would step over the
# end of a table that is interpolated.
_FIRST_WIDTH, _STRIDE, _N_STRIDES = 1e-3, 1.25, 120
# The slope in x is taken with a step of `_STEP` times x. At a jump or a pole, doubling
# the step changes the slope by more than the share `_STEADY`.
_STEP, _STEADY = 1e-6, 1e-3


def root(func: Callable[..., Any], guess: Any, *estimates: Any) -> xr.DataArray:
    """Solve `func(x, *values) == 0` for x, and return it as an estimate.

    An entry without a root is NaN and `NOT_CONVERGED`. One that the noise could move
    out of proportion, as where curves cross at nearly one slope, is `NONLINEAR`.

    Parameters
    ----------
    func
        Takes x, and the arguments with plain values in place of estimates, as in
        `apply`. If it returns a DataArray with dimensions, x gets those too, and each
        entry is an equation for its own entry of x.
    guess
        A number or DataArray, from which the search goes outwards until the sign
        changes; or a pair (lower, upper) between which the sign changes.

    Examples
    --------
    >>> area = xautocorr.external(4.0, 0.1, "area")
    >>> f"{xautocorr.root(lambda side, area: side**2 - area, 1, area):s}"
    '2.000(25)'
    """
    bundle, is_pair = Bundle(estimates), isinstance(guess, tuple | list)
    if is_pair and len(guess) != 2:
        raise TypeError("guess must be a number, a DataArray or a pair (lower, upper)")
    ends = [
        values_of(xr.DataArray(x)).astype(float)
        for x in (guess if is_pair else [guess] * 2)
    ]
    middle = (ends[0] + ends[1]) / 2
    values = bundle.filled(bundle.flat.value)
    first_residual = xr.DataArray(
        func(middle if middle.dims else middle.item(), *values)
    )
    frame = (
        xr.zeros_like(first_residual, float)
        .reset_coords(drop=True)
        .drop_attrs(deep=False)
        .rename(None)
    )
    lower, upper = (np.ravel((frame + x).transpose(*frame.dims)) for x in ends)

    def labelled(x: Floats) -> Any:
        return frame.copy(data=x.reshape(frame.shape)) if frame.dims else x.item()

    def miss(x: Floats, values: list[Any] = values) -> Floats:
        """Evaluate func at x. Outside its domain, the result is NaN."""
        try:
            residual = xr.DataArray(func(labelled(x), *values))
        except (ArithmeticError, ValueError):
            return np.full(frame.size, np.nan)
        return np.ravel(residual.transpose(*frame.dims)).astype(float)

    with np.errstate(all="ignore"):
        x, slope = _roots_and_slopes(miss, lower, upper, search=not is_pair)
        if np.isnan(x).all() and x.size:
            raise ValueError(
                "func has no root in reach of the guess; give a pair (lower, upper) at "
                "which it is finite and has opposite signs"
            )
        finite_x = np.where(np.isnan(x), lower, x)
        moved = apply(lambda *arguments: miss(finite_x, list(arguments)), *estimates)
        linear = x[:, None] - expansion_of(moved).points / slope[:, None]
        # At each probe, one more Newton step shows how far the root is from linear.
        probes = zip(
            np.where(np.isnan(linear), finite_x[:, None], linear).T,
            bundle.flat.points.T,
            strict=True,
        )
        residuals = np.transpose(
            [miss(trial, bundle.filled(probe)) for trial, probe in probes]
        )
        solution = chained(
            linear - residuals / slope[:, None], [(-1 / slope, expansion_of(moved))]
        )
    lost = np.isnan(x) & np.isfinite(np.ravel(first_residual))
    solution = flagged(solution, Status.NOT_CONVERGED.value * lost)
    return frame.copy(data=Estimates(solution.reshape(*frame.shape)))


def _roots_and_slopes(
    miss: Callable[[Floats], Floats], lower: Floats, upper: Floats, search: bool
) -> tuple[Floats, Floats]:
    """Return the root of each entry, or NaN, and the slope of `miss` there."""
    entries = np.arange(len(lower))

    def miss_of_entries(x: Floats, requested: Integers) -> Floats:
        """Evaluate the unsolved entries that scipy requests, which may repeat."""
        residuals, waiting = np.empty(x.shape), np.arange(x.size)
        while waiting.size:
            distinct, first_request = np.unique(
                requested.ravel()[waiting].astype(int), return_index=True
            )
            all_x = lower.copy()
            all_x[distinct] = x.ravel()[waiting[first_request]]
            residuals.ravel()[waiting[first_request]] = miss(all_x)[distinct]
            waiting = np.delete(waiting, first_request)
        return residuals

    bracket = lower, upper
    if search:
        width = _FIRST_WIDTH * np.where(lower == 0, 1.0, np.abs(lower))
        bracket = elementwise.bracket_root(
            miss_of_entries,
            lower - width,
            lower + width,
            args=(entries,),
            factor=_STRIDE,
            maxiter=_N_STRIDES,
        ).bracket
    result = elementwise.find_root(miss_of_entries, bracket, args=(entries,))
    x = np.where(result.success, result.x, lower)
    slope = np.full(x.shape, np.nan)
    # A root at zero gives no scale for the step, so the bracket's width is tried next.
    for size in (np.abs(x), np.abs(np.subtract(*bracket))):
        near, far = (
            (miss(x + h) - miss(x - h)) / (2 * h)
            for h in (_STEP * size, 2 * _STEP * size)
        )
        is_root = result.success & (np.abs(near / far - 1) < _STEADY)
        slope = np.where(np.isnan(slope) & is_root, near, slope)
    return np.where(np.isnan(slope), np.nan, x), slope
