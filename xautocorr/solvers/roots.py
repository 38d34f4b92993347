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

# The search for a sign change starts from the bracket guess ± this × |guess|.
_FIRST_RELATIVE_WIDTH = 1e-3
# Each step widens the bracket by this factor. With a larger one, a func that
# interpolates a table could be taken past the table's end before the root is found.
_BRACKET_GROWTH = 1.25
# The search gives up after this many steps.
_MAX_BRACKET_STEPS = 120
# The derivative of func by x is a central difference with a step of this × |x|.
_RELATIVE_STEP = 1e-6
# If doubling the step changes that derivative by more than this fraction, the sign
# change is a jump or a pole, and not a root.
_MAX_SLOPE_CHANGE = 1e-3


def root(func: Callable[..., Any], guess: Any, *estimates: Any) -> xr.DataArray:
    """Solve `func(x, *values) == 0` for x, and return it as an estimate.

    An entry without a root is NaN and `NOT_CONVERGED`. A root is flagged `NONLINEAR` if
    it is far from linear in the estimates within their errors, as is the crossing of
    two nearly parallel curves.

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
    template = (
        xr.zeros_like(first_residual, float)
        .reset_coords(drop=True)
        .drop_attrs(deep=False)
        .rename(None)
    )
    lower, upper = (np.ravel((template + x).transpose(*template.dims)) for x in ends)

    def labelled(x: Floats) -> Any:
        return (
            template.copy(data=x.reshape(template.shape)) if template.dims else x.item()
        )

    def residual_at(x: Floats, values: list[Any] = values) -> Floats:
        """Evaluate func at x. Outside its domain, the result is NaN."""
        try:
            residual = xr.DataArray(func(labelled(x), *values))
        except (ArithmeticError, ValueError):
            return np.full(template.size, np.nan)
        return np.ravel(residual.transpose(*template.dims)).astype(float)

    with np.errstate(all="ignore"):
        x, slope = _roots_and_slopes(
            residual_at, lower, upper, needs_bracket=not is_pair
        )
        if np.isnan(x).all() and x.size:
            raise ValueError(
                "func has no root in reach of the guess; give a pair (lower, upper) at "
                "which it is finite and has opposite signs"
            )
        finite_x = np.where(np.isnan(x), lower, x)
        func_at_root = apply(
            lambda *arguments: residual_at(finite_x, list(arguments)), *estimates
        )
        linear_roots = x[:, None] - expansion_of(func_at_root).points / slope[:, None]
        # The root moves by −Δfunc / slope to first order. At each probe (see
        # `expansion.py`), one more Newton step shows how far it is from linear.
        probes = zip(
            np.where(np.isnan(linear_roots), finite_x[:, None], linear_roots).T,
            bundle.flat.points.T,
            strict=True,
        )
        residuals = np.transpose(
            [residual_at(trial, bundle.filled(probe)) for trial, probe in probes]
        )
        solution = chained(
            linear_roots - residuals / slope[:, None],
            [(-1 / slope, expansion_of(func_at_root))],
        )
    has_no_root = np.isnan(x) & np.isfinite(np.ravel(first_residual))
    solution = flagged(solution, Status.NOT_CONVERGED.value * has_no_root)
    return template.copy(data=Estimates(solution.reshape(*template.shape)))


def _roots_and_slopes(
    residual_at: Callable[[Floats], Floats],
    lower: Floats,
    upper: Floats,
    needs_bracket: bool,
) -> tuple[Floats, Floats]:
    """Return the root of each entry, or NaN, and the derivative by x there.

    With `needs_bracket`, a bracket is sought outwards from `lower`. Otherwise `lower`
    and `upper` are the bracket.
    """
    entries = np.arange(len(lower))

    def residuals_of_entries(x: Floats, requested: Integers) -> Floats:
        """Evaluate entry `requested[i]` at `x[i]`, for each i.

        scipy asks only for unsolved entries, and may ask for one several times. The
        function takes one x for every entry, so each repeat needs another call.
        """
        residuals, pending_requests = np.empty(x.shape), np.arange(x.size)
        while pending_requests.size:
            distinct_entries, first_request = np.unique(
                requested.ravel()[pending_requests].astype(int), return_index=True
            )
            all_x = lower.copy()
            all_x[distinct_entries] = x.ravel()[pending_requests[first_request]]
            residuals.ravel()[pending_requests[first_request]] = residual_at(all_x)[
                distinct_entries
            ]
            pending_requests = np.delete(pending_requests, first_request)
        return residuals

    bracket = lower, upper
    if needs_bracket:
        width = _FIRST_RELATIVE_WIDTH * np.where(lower == 0, 1.0, np.abs(lower))
        bracket = elementwise.bracket_root(
            residuals_of_entries,
            lower - width,
            lower + width,
            args=(entries,),
            factor=_BRACKET_GROWTH,
            maxiter=_MAX_BRACKET_STEPS,
        ).bracket
    result = elementwise.find_root(residuals_of_entries, bracket, args=(entries,))
    x = np.where(result.success, result.x, lower)
    slope = np.full(x.shape, np.nan)
    # A root at zero gives no scale for the step, so the bracket's width is tried next.
    for size in (np.abs(x), np.abs(np.subtract(*bracket))):
        narrow_slope, wide_slope = (
            (residual_at(x + h) - residual_at(x - h)) / (2 * h)
            for h in (_RELATIVE_STEP * size, 2 * _RELATIVE_STEP * size)
        )
        is_root = result.success & (
            np.abs(narrow_slope / wide_slope - 1) < _MAX_SLOPE_CHANGE
        )
        slope = np.where(np.isnan(slope) & is_root, narrow_slope, slope)
    return np.where(np.isnan(slope), np.nan, x), slope
