"""Apply numpy's and scipy's ufuncs to expansions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from xautocorr.estimates.algebra.expansion import Expansion, chained, flagged
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.status import Status

# Probes that move by fewer units of the last digit than this are mostly rounding.
_LAST_DIGITS = 32
# Errors that cancel down to this share count as cancelling exactly. The remainder comes
# from numerical derivatives.
_CANCELLED = 1e-8
# A factor counts as lying at least this many standard deviations of its samples from
# zero. A larger offset changes no status.
_OFFSET = 10.0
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
            up, down = x.value + step, x.value - step
            above, below = (
                ufunc(*values[:k], shifted, *values[k + 1 :]) for shifted in (up, down)
            )
            terms.append(
                (np.where(up == down, 0.0, (above - below) / abs(up - down)), part)
            )
    if ufunc is np.multiply:
        terms += [*_echo(*arguments), *_echo(*arguments[::-1])]
    elif ufunc in (np.square, np.power):
        terms += _echo(arguments[0], arguments[0], values[1] if values[1:] else 2)
    result = chained(ufunc(*(x.points for x in arguments)), terms)
    return (
        _cancelled(result, arguments[0]) if ufunc in (np.add, np.subtract) else result
    )


def _echo(
    x: Expansion, factor: Expansion, power: Any = 2
) -> list[tuple[Any, Expansion]]:
    """Return a chain-rule term that passes on x's flags where `factor` is near zero.

    In ⟨E²⟩ − ⟨E⟩², the slope on ⟨E⟩ vanishes if a constant happens to centre E, and the
    flags of ⟨E⟩ would be lost. So they count as if the factor were at least `_OFFSET`
    standard deviations from zero. The term adds no noise.
    """
    if not x.basis or not factor.basis:
        return []
    table = np.concatenate([block.table for block in factor.basis])
    scatter = np.nan_to_num(table["std_error"] * np.sqrt(table["ess"]))
    size = _OFFSET * (abs(factor.jacobian) @ scatter).reshape(factor.shape)
    is_small = (abs(factor.value) < size) & (np.real(power) > 1)
    if not is_small.any():
        return []
    sampled = [np.full(len(block), not block.ensemble.is_external) for block in x.basis]
    slopes = sparse.csr_array(x.jacobian.multiply(np.concatenate(sampled)))
    slopes.eliminate_zeros()
    echo = Expansion(x.points, slopes, tuple(block.echo for block in x.basis))
    return [(np.where(is_small, size ** (np.real(power) - 1), 0.0), echo)]


def _cancelled(total: Expansion, term: Expansion) -> Expansion:
    """Repair the entries of a sum of two terms whose probes show only rounding.

    That can happen where the sum is small beside `term`. If the errors of the terms
    cancel too, the entry becomes exact. Otherwise it is flagged `ROUNDING`.
    """
    size = np.abs(term.value)
    moved = np.abs(total.points - total.points[..., :1]).max(-1)
    rounded = (np.abs(total.value) < size / 2) & (
        moved <= _LAST_DIGITS * np.spacing(size)
    )
    if not rounded.any():
        return total
    exact = rounded & (total.spread() <= _CANCELLED * term.spread())
    linear_points = total.points[..., :1] + np.where(
        exact[..., None], 0, total.predicted()
    )
    points = np.where(rounded[..., None], linear_points, total.points)
    return flagged(
        chained(points, [(1.0 - exact, total)]),
        Status.ROUNDING.value * (rounded & ~exact),
    )


@np.errstate(all="ignore")
def exact_if_cancelled(total: Expansion, terms: Expansion) -> Expansion:
    """Drop the rounding that is left where the errors of terms (..., term) cancel."""
    moved = np.abs(total.points - total.points[..., :1]).max(-1)
    terms_moved = np.abs(terms.points - terms.points[..., :1]).max(-1).sum(-1)
    if not (rounded := moved < _CANCELLED * terms_moved).any():
        return total
    exact = rounded & (total.spread() < _CANCELLED * terms.spread().sum(-1))
    points = np.where(exact[..., None], total.points[..., :1], total.points)
    return chained(points, [(1.0 - exact, total)])
