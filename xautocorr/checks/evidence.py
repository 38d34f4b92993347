"""The one place where an error bar and a status are decided.

Every test of a series reports a `Check`. A call collects those in `Evidence`, adds or
replaces any of its own, and hands it to `decide`.
"""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, SupportsInt, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import MIN_ESS
from xautocorr.status import OF_THE_SAMPLES, Status

Columns: TypeAlias = dict[str, NDArray[Any]]

# Standard errors that a denominator, or the length of a mean direction, must be from
# zero. Closer, the result has heavy tails that no error bar describes.
CLEAR_OF_ZERO = 4.0
# Fewer valid samples than this can look uncorrelated though they are not.
MIN_VALID = TUNED.min_samples
# Averages of bins round to the last digit, and that looks like a slow mode unless the
# error bar spans many such digits.
_LAST_DIGITS = 16.0
# The results whose names begin like this are in proportion to tau_int.
_IN_UNITS_OF_TAU = ("tau_int", "tau_naive", "tau_corrected", "tau_fit")


class Check(NamedTuple):
    """What one test says of each series in a batch."""

    factor: Floats | float = 1.0
    """By how much the squared error may exceed that which `tau_int` gives."""
    flags: Integers | int = 0
    n_required: Floats | float = 0.0
    """The samples that the series needs in order to pass."""

    @classmethod
    def flagging(cls, flag: Status, failed: Booleans) -> Self:
        return cls(flags=flag.value * failed)


class Evidence(NamedTuple):
    """All that is known of the errors of a batch of series."""

    columns: Columns
    """The results that need no decision, such as `variance` and `tau_int`."""
    checks: Mapping[str, Check]
    shared: Floats | float = 1.0
    """The variance of the sum of the replicas, over that of independent ones."""
    n_tests: int = 1
    """Flags are set only if chance does not explain them in one of so many series."""
    unit: Floats | float = 1.0
    """`variance` is in units of the square of this, which a float may not hold."""

    def with_checks(self, **checks: Check) -> Self:
        """Add checks, or replace those of the same names."""
        return self._replace(checks={**self.checks, **checks})

    def has(self, flag: Status) -> Booleans:
        """Whether some check sets this flag."""
        return np.asarray(self.flags() & flag.value > 0)

    def flags(self) -> Integers:
        none = np.zeros(len(self.columns["n_samples"]), np.int64)
        each = (check.flags for check in self.checks.values())
        return np.asarray(functools.reduce(operator.or_, each, none))

    def of_samples(
        self, average: NDArray[Any], variance: Floats, n_samples: NDArray[Any]
    ) -> Self:
        """Restate the evidence of a series that stood in for these samples.

        A linearised series or a series of bins has the error of their average, but
        another variance and length. `tau_int` is rescaled so that the error stays.
        """
        per_entry = n_samples / np.maximum(self.columns["n_samples"], 1)
        ratio = self.columns["variance"] / np.where(variance > 0, variance, np.nan)
        columns = with_tau_times(self.columns, per_entry * ratio)
        columns |= {"average": average, "variance": variance, "n_samples": n_samples}
        checks = {
            name: check._replace(n_required=check.n_required * per_entry)
            for name, check in self.checks.items()
        }
        if "tau_int_fitted" in columns:
            needed = samples_needed(columns["tau_int_fitted"])
            checks["valid_samples"] = length_check(n_samples, needed, self.n_tests)
        return self._replace(columns=columns, checks=checks)


def decide(evidence: Evidence, period: float | None = None) -> Columns:
    """The columns, with `std_error`, `ess`, `status` and `n_required`.

    The checks offer different causes for one excess of slow fluctuations, so only the
    largest factor counts. An angle is rounded to a share of its `period`.
    """
    columns, checks = evidence.columns, evidence.checks.values()
    tau_int, status = columns["tau_int"], evidence.flags()
    widening = _largest(check.factor for check in (Check(), *checks))
    needed = _largest(check.n_required for check in (Check(), *checks))

    ess = columns["n_samples"] / (tau_int * evidence.shared * widening)
    std_error = np.sqrt(columns["variance"] / ess) * evidence.unit
    std_error[evidence.has(Status.CONSTANT)] = 0.0
    status |= Status.ROUNDING.value * is_rounding(
        std_error, period or columns["average"]
    )
    # A chain that is too short can say nothing against its spectrum.
    status[evidence.has(Status.TOO_SHORT)] &= ~Status.POOR_FIT.value
    status[evidence.has(Status.NON_FINITE)] &= OF_THE_SAMPLES.value
    transient = evidence.checks.get("transient", Check()).factor
    return columns | {
        "std_error": std_error,
        "variance": columns["variance"] * evidence.unit**2,
        "ess": ess,
        "status": status,
        # A count that was rescaled must not grow by its rounding.
        "n_required": np.where(np.isnan(tau_int), np.nan, np.ceil(np.round(needed, 6))),
        "transient_widening": np.fmax(transient, np.ones(len(status))),
    }


def _largest(values: Iterable[Any]) -> Any:
    return functools.reduce(np.fmax, values)


def samples_needed(tau_int: Floats) -> Floats:
    """The fewest samples that can determine this autocorrelation time."""
    return np.asarray(np.maximum(MIN_ESS * tau_int, MIN_VALID))


def length_check(
    n_samples: NDArray[Any], n_required: Floats, n_tests: int = 1
) -> Check:
    """Flag the series that have fewer samples than they need."""
    too_short = lenience(n_tests) * n_samples < n_required
    return Check(flags=Status.TOO_SHORT.value * too_short, n_required=n_required)


def lenience(n_tests: int) -> float:
    """The factor by which one of many series must miss a limit that is no chance."""
    return float(1 + np.log10(n_tests) / 2)


def with_tau_times(
    columns: Columns, factor: Floats, names: tuple[str, ...] = _IN_UNITS_OF_TAU
) -> Columns:
    """A copy in which the results whose names begin like this are multiplied."""
    return columns | {
        name: (column.T * factor).T
        for name, column in columns.items()
        if name.startswith(names)
    }


def is_rounding(std_error: Any, size: Any) -> Any:
    """Whether an error bar is lost in the last digits of numbers of this size."""
    return (std_error > 0) & (std_error < _LAST_DIGITS * np.spacing(np.abs(size)))


def threshold(chance: Any, n_tests: SupportsInt) -> Any:
    """Return the score that any of so many tests exceeds with this chance."""
    return -special.ndtri(chance / 2 / max(int(n_tests), 1))


def ramp(x: Floats, ends: Sequence[float] | Floats) -> Floats:
    """Go from 0 at the first end to 1 at the second, and give 0 for NaN.

    Evidence counts by such a ramp, so that error bars are continuous in the data.
    """
    return np.nan_to_num(np.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1))
