"""Apply numpy's and scipy's ufuncs to expansions.

`expansion.py` defines entries, slopes, probes and points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from xautocorr.estimates.algebra.expansion import Expansion, chained, flagged
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.status import Status

# If a sum changes at the probes by no more than this many units in the last place of
# its terms, the change is mostly rounding.
_MAX_ROUNDING_ULPS = 32
# A sum counts as exact if its error is below this fraction of the errors of its terms.
# So small a remainder comes from the inaccuracy of numerical derivatives.
_CANCELLED_ERROR_RATIO = 1e-8
# To decide which flags a product inherits, each factor counts as at least this many
# standard deviations of its samples away from zero; see `_flag_terms`. A larger number
# would change no status.
_MIN_FACTOR_IN_SIGMAS = 10.0
# These functions return the derivative with respect to each argument. Exact derivatives
# let errors cancel exactly. Any other ufunc is differentiated numerically.
_SLOPES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda x, y: (1.0, 1.0),
    np.subtract: lambda x, y: (1.0, -1.0),
    np.multiply: lambda x, y: (y, x),
    np.divide: lambda x, y: (1 / y, -(x / y) / y),
    np.power: lambda x, y: (
        np.where(y == 0, 0.0, y * x ** (y - 1)),
        special.xlogy(x**y, x),
    ),
    np.negative: lambda x: (-1.0,),
    np.positive: lambda x: (1.0,),
    np.square: lambda x: (2 * x,),
    np.sqrt: lambda x: (0.5 / np.sqrt(x),),
    np.exp: lambda x: (np.exp(x),),
    np.log: lambda x: (1 / x,),
}


@np.errstate(all="ignore")
def call(ufunc: np.ufunc, *operands: Any) -> Expansion | Numbers:
    """Apply a ufunc. A test such as `>` uses the values, and gives plain booleans."""
    arguments = [Expansion.of(operand) for operand in operands]
    values = [x.value for x in arguments]
    if ufunc in (np.equal, np.not_equal):  # xarray's `identical` and `merge` use these.
        return np.asarray(arguments[0].equals(arguments[1]) ^ (ufunc is np.not_equal))
    if (value := ufunc(*values)).dtype == bool:
        return np.asarray(value)
    if ufunc is np.conjugate:
        return arguments[0].mapped(np.conjugate)
    terms: list[tuple[Any, Expansion]] = []
    for k, x in enumerate(arguments):
        if x is not operands[k]:
            continue
        if ufunc in _SLOPES:
            terms.append((_SLOPES[ufunc](*values)[k], x))
            continue
        for unit, part in x.parts():
            step = unit * part.step()
            x_up, x_down = x.value + step, x.value - step
            f_up, f_down = (
                ufunc(*values[:k], shifted, *values[k + 1 :])
                for shifted in (x_up, x_down)
            )
            terms.append(
                (
                    np.where(x_up == x_down, 0.0, (f_up - f_down) / abs(x_up - x_down)),
                    part,
                )
            )
    if ufunc is np.multiply:
        terms += [*_flag_terms(*arguments), *_flag_terms(*arguments[::-1])]
    elif ufunc in (np.square, np.power):
        terms += _flag_terms(arguments[0], arguments[0], values[1] if values[1:] else 2)
    result = chained(ufunc(*(x.points for x in arguments)), terms)
    return (
        _repair_cancellation(result, arguments[0])
        if ufunc in (np.add, np.subtract)
        else result
    )


def _flag_terms(
    x: Expansion, factor: Expansion, power: Any = 2
) -> list[tuple[Any, Expansion]]:
    """Return a chain-rule term that passes on x's flags where `factor` is near zero.

    A result inherits flags only from inputs that cause much of its error. In
    ⟨E²⟩ − ⟨E⟩², the derivative by ⟨E⟩ is −2⟨E⟩, so the flags of ⟨E⟩ would be lost if E
    happened to be centred on zero. The term therefore depends on noiseless copies of
    x's averages (see `origins.ECHOES`), with the slope that they would have if `factor`
    were `_MIN_FACTOR_IN_SIGMAS` standard deviations from zero. `power` is the exponent
    of x**power, or 2 for a product. The list is empty if no term is needed.
    """
    if not x.basis or not factor.basis:
        return []
    table = np.concatenate([block.table for block in factor.basis])
    sample_std = np.nan_to_num(table["std_error"] * np.sqrt(table["ess"]))
    min_factor = _MIN_FACTOR_IN_SIGMAS * (abs(factor.jacobian) @ sample_std).reshape(
        factor.shape
    )
    is_small = (abs(factor.value) < min_factor) & (np.real(power) > 1)
    if not is_small.any():
        return []
    is_sampled = [
        np.full(len(block), not block.ensemble.is_external) for block in x.basis
    ]
    slopes = sparse.csr_array(x.jacobian.multiply(np.concatenate(is_sampled)))
    slopes.eliminate_zeros()
    echo = Expansion(x.points, slopes, tuple(block.echo for block in x.basis))
    return [(np.where(is_small, min_factor ** (np.real(power) - 1), 0.0), echo)]


def _repair_cancellation(total: Expansion, term: Expansion) -> Expansion:
    """Repair the entries of `total` = `term` ± y whose probes show only rounding.

    That can happen where `total` is much smaller than `term`. If the errors of the two
    operands cancel too, the entry becomes exact. Otherwise its results at the probes
    are replaced by the linear prediction, and it is flagged `ROUNDING`.
    """
    term_size = np.abs(term.value)
    probe_change = np.abs(total.points - total.points[..., :1]).max(-1)
    is_rounding = (np.abs(total.value) < term_size / 2) & (
        probe_change <= _MAX_ROUNDING_ULPS * np.spacing(term_size)
    )
    if not is_rounding.any():
        return total
    is_exact = is_rounding & (total.spread() <= _CANCELLED_ERROR_RATIO * term.spread())
    linear_points = total.points[..., :1] + np.where(
        is_exact[..., None], 0, total.predicted()
    )
    points = np.where(is_rounding[..., None], linear_points, total.points)
    return flagged(
        chained(points, [(1.0 - is_exact, total)]),
        Status.ROUNDING.value * (is_rounding & ~is_exact),
    )


@np.errstate(all="ignore")
def exact_if_cancelled(total: Expansion, terms: Expansion) -> Expansion:
    """Make a sum exact where the errors of its `terms` (..., term) cancel."""
    probe_change = np.abs(total.points - total.points[..., :1]).max(-1)
    terms_probe_change = np.abs(terms.points - terms.points[..., :1]).max(-1).sum(-1)
    if not (
        is_rounding := probe_change < _CANCELLED_ERROR_RATIO * terms_probe_change
    ).any():
        return total
    is_exact = is_rounding & (
        total.spread() < _CANCELLED_ERROR_RATIO * terms.spread().sum(-1)
    )
    points = np.where(is_exact[..., None], total.points[..., :1], total.points)
    return chained(points, [(1.0 - is_exact, total)])
