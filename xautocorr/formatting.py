"""Format numbers, statuses and names for people to read."""

import cmath
import math
import numbers
from decimal import Decimal

from xautocorr.status import Status, is_doubtful

# A float64 has at most this many significant digits after its first.
_MAX_DECIMALS = 16
# This mark follows a value whose status is doubtful.
MARK = "!"


def printable(text: object) -> str:
    """Escape the control characters in a text, so that a terminal obeys none."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def label_text(label: object) -> str:
    """Format a coordinate's label, without the round-off in a float's last digits."""
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return f"{float(str(label)):.10g}"
    return printable(label)


def listed(names: list[str], max_names: int = 6) -> str:
    """Join up to `max_names` names with commas, and count the rest."""
    n_more = len(names) - max_names
    return ", ".join(names[:max_names]) + f" and {n_more} more" * (n_more > 0)


def status_words(status: int) -> str:
    """Return the names of the flags in lower case, or "ok" if there are none."""
    names = (name for name, flag in Status.__members__.items() if int(status) & flag)
    return ", ".join(name.lower().replace("_", " ") for name in names) or "ok"


def is_marked(value: complex, status: int) -> bool:
    """Return whether a value gets the `MARK`: it is doubtful, and is not NaN."""
    return not cmath.isnan(value) and is_doubtful(status)


def verdict(status: int, n_samples: float, n_required: float | None) -> str:
    """Put the status in words, and say how much longer to run if that is the cure.

    Examples
    --------
    >>> from xautocorr.formatting import verdict
    >>> verdict(xautocorr.Status.TOO_SHORT, 1000, 2600)
    'too short: about 3× more'
    """
    words, flags = status_words(status), Status(int(status))
    factor = (n_required or 0) / max(n_samples, 1)
    if Status.TOO_SHORT not in flags or not 1 < factor < math.inf:
        return words
    # Running longer does not cure these flags.
    if flags & (Status.DRIFT | Status.ROUNDING | Status.UNWRITTEN | Status.WRAPS):
        return words
    return f"{words}: about {float(f'{math.ceil(factor):.2g}'):.0f}× more"


def with_error(value: complex, error: float) -> str:
    """Format a value with two digits of its error, in units of its last digit.

    Examples
    --------
    >>> from xautocorr.formatting import with_error
    >>> with_error(-10.531583, 0.000265), with_error(19.04, 1.2)
    ('-10.53158(26)', '19.0(1.2)')
    >>> with_error(3e-9, 2e-11)
    '3.000(20)e-09'
    >>> with_error(1e17, 1.6e-13)
    '1e+17 ± 1.6e-13'
    """
    if isinstance(value, complex):
        imaginary = with_error(value.imag, error)
        return (
            f"{with_error(value.real, error)}{'+' * (imaginary[0] != '-')}{imaginary}j"
        )
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.8g}"
    digits, _, power = f"{error:.1e}".partition("e")
    # A place is the power of ten of a digit. The error's second digit is the last
    # shown.
    last_place = int(power) - 1
    first_place = math.floor(math.log10(max(abs(value), error)))
    exponent = (
        0
        if -4 <= first_place < 6 and last_place <= 0
        else max(first_place, last_place + 1)
    )
    decimals = exponent - last_place
    if first_place - last_place > _MAX_DECIMALS:
        return f"{float(value)!r} ± {error:.2g}"
    mantissa = Decimal(value).scaleb(-exponent)
    error_digits = digits if decimals == 1 else digits.replace(".", "")
    return f"{mantissa:z.{decimals}f}({error_digits})" + f"e{exponent:+03d}" * (
        exponent != 0
    )


def with_interval(value: float, lower: float, upper: float) -> str:
    """Format a value and its limits, with the digits that the nearer limit calls for.

    Examples
    --------
    >>> from xautocorr.formatting import with_interval
    >>> with_interval(19.04, 18.21, 20.9), with_interval(9.3, 5.2, 70.4)
    ('19.0 [18.2, 20.9]', '9.3 [5.2, 70.4]')
    >>> with_interval(512.3, 140.0, 5311.0), with_interval(0.5, 0.5, 0.5)
    ('510 [140, 5310]', '0.5')
    """
    distances = [d for d in (value - lower, upper - value) if 0 < d < math.inf]
    if not distances or not math.isfinite(lower + upper):
        return f"{value:.3g}"
    last_place = math.floor(math.log10(min(distances) / 3))
    if lower > 0:
        last_place = min(last_place, math.floor(math.log10(lower)) - 1)
    if last_place >= -7 and upper < 1e6:
        texts = [
            f"{round(x, -last_place):.{max(-last_place, 0)}f}"
            for x in (value, lower, upper)
        ]
    else:
        digits = min(max(math.floor(math.log10(value or upper)) - last_place, 1), 6)
        texts = [f"{x:.{digits}e}" for x in (value, lower, upper)]
    return "{} [{}, {}]".format(*texts)
