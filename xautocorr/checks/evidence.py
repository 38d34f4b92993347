"""The place where error bars and statuses are decided, in `decide`.

`examination.examine` fits a batch of series and tests them. Each test reports a
`Check`, which holds a factor on the squared error, status flags, and a required number
of samples. `Evidence` holds the results of the fit, and the checks by name. `decide`
then combines them for each series, with `shared` as in `Evidence.shared`:

    ess        = n_samples / (tau_int × shared × the largest factor of any check)
    std_error  = √(variance / ess)
    status     = the union of the flags of all checks
    n_required = the largest requirement of any check

A test that applies to every series belongs in `examine`, whose module explains how to
add one. A call that knows more, as `quantile` does, adds or replaces checks with
`Evidence.with_checks` before it calls `decide`.

Five steps change an error bar after `decide`. Estimates add up the errors from their
ensembles. `estimates/errors/factors.py` rescales their covariance matrices, whose
diagonals then match the squared errors only approximately. `quantile` analyses the
share of samples below the quantile, and converts the error of that share. `integral`
scales its interval. A `BinningTable` applies the check that came with its file.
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

# Columns are results by name. The first axis of each array runs over the series.
Columns: TypeAlias = dict[str, NDArray[Any]]

# A denominator must be this many standard errors from zero. So must the length of the
# mean unit vector of angles. Any closer, the ratio or the mean angle has heavy tails
# that no error bar describes.
CLEAR_OF_ZERO = 4.0
# Fewer valid samples than this can look uncorrelated though they are not.
MIN_VALID = TUNED.min_samples
# An error bar must span this many units in the last place of the average. Below that,
# the rounding errors of the bin averages look like a slow mode.
_MIN_ERROR_ULPS = 16.0
# The results whose names have these prefixes are proportional to tau_int.
_TAU_PREFIXES = ("tau_int", "tau_naive", "tau_corrected", "tau_fit")


class Check(NamedTuple):
    """The outcome of one test for each series in a batch.

    Each field is an array over the series, or one number for all of them. The defaults
    mean that the test has passed, so `Check()` has no effect.
    """

    factor: Floats | float = 1.0
    """The factor by which the squared error may exceed the one that `tau_int` gives.
    `decide` ignores factors that are NaN or below 1."""
    flags: Integers | int = 0
    """The bits of `Status` that the test sets."""
    n_required: Floats | float = 0.0
    """The number of samples that the series needs in order to pass."""

    @classmethod
    def flagging(cls, flag: Status, failed: Booleans) -> Self:
        """Return a check that only sets `flag`, on the series that have `failed`."""
        return cls(flags=flag.value * failed)


class Evidence(NamedTuple):
    """The fit and the checks of a batch of series, which are the input of `decide`."""

    columns: Columns
    """The results that are known before `decide`, such as `variance` and `tau_int`."""
    checks: Mapping[str, Check]
    """The outcome of each test, under a name by which a caller can replace it."""
    shared: Floats | float = 1.0
    """The variance of the sum of the replicas, over the sum of their variances. It
    exceeds 1 if the replicas are correlated, and multiplies the squared error."""
    n_tests: int = 1
    """The number of series that are judged together. False-alarm rates are divided by
    it, as in Bonferroni's correction."""
    unit: Floats | float = 1.0
    """A scale that has been divided out of the samples, so the true variance is
    `variance` × unit². It is kept apart because that product may overflow or
    underflow."""

    def with_checks(self, **checks: Check) -> Self:
        """Add checks, or replace those of the same names."""
        return self._replace(checks={**self.checks, **checks})

    def has(self, flag: Status) -> Booleans:
        """Return for each series whether any check sets this flag."""
        return np.asarray(self.flags() & flag.value > 0)

    def flags(self) -> Integers:
        """Return the union of the flags of all checks, for each series."""
        no_flags = np.zeros(len(self.columns["n_samples"]), np.int64)
        flags_by_check = (check.flags for check in self.checks.values())
        return np.asarray(functools.reduce(operator.or_, flags_by_check, no_flags))

    def of_samples(
        self, average: NDArray[Any], variance: Floats, n_samples: NDArray[Any]
    ) -> Self:
        """Convert the evidence of a stand-in series to that of the original samples.

        A *stand-in* is a series whose plain average has the same error as the wanted
        result; see `checks/series.py`. Its variance and length differ from those of the
        samples, so `tau_int` is rescaled to keep the error bar the same. The required
        lengths are converted to samples, and the number of samples gets a length check
        of its own.
        """
        samples_per_entry = n_samples / np.maximum(self.columns["n_samples"], 1)
        variance_ratio = self.columns["variance"] / np.where(
            variance > 0, variance, np.nan
        )
        columns = with_tau_times(self.columns, samples_per_entry * variance_ratio)
        columns |= {"average": average, "variance": variance, "n_samples": n_samples}
        checks = {
            name: check._replace(n_required=check.n_required * samples_per_entry)
            for name, check in self.checks.items()
        }
        if "tau_int_fitted" in columns:
            n_required = samples_needed(columns["tau_int_fitted"])
            checks["valid_samples"] = length_check(n_samples, n_required, self.n_tests)
        return self._replace(columns=columns, checks=checks)


def decide(evidence: Evidence, period: float | None = None) -> Columns:
    """Return the columns, with `std_error`, `ess`, `status` and `n_required` added.

    The checks' factors are alternative explanations of the same slow fluctuations, so
    they are not multiplied: only the largest counts. An error bar that is lost in
    rounding is flagged here. That is judged against the size of the average, or for an
    angle against its `period`.
    """
    columns, checks = evidence.columns, evidence.checks.values()
    tau_int, status = columns["tau_int"], evidence.flags()
    widening = _largest(check.factor for check in (Check(), *checks))
    n_required = _largest(check.n_required for check in (Check(), *checks))

    ess = columns["n_samples"] / (tau_int * evidence.shared * widening)
    std_error = np.sqrt(columns["variance"] / ess) * evidence.unit
    std_error[evidence.has(Status.CONSTANT)] = 0.0
    status |= Status.ROUNDING.value * is_rounding(
        std_error, period or columns["average"]
    )
    # A chain that is too short cannot show that its spectrum fits poorly.
    status[evidence.has(Status.TOO_SHORT)] &= ~Status.POOR_FIT.value
    # Without finite samples, only the flags that need no fit mean anything.
    status[evidence.has(Status.NON_FINITE)] &= OF_THE_SAMPLES.value
    transient_factor = evidence.checks.get("transient", Check()).factor
    return columns | {
        "std_error": std_error,
        "variance": columns["variance"] * evidence.unit**2,
        "ess": ess,
        "status": status,
        # Rounding first keeps the floating-point error of a rescaled count from raising
        # it by one.
        "n_required": np.where(
            np.isnan(tau_int), np.nan, np.ceil(np.round(n_required, 6))
        ),
        "transient_widening": np.fmax(transient_factor, np.ones(len(status))),
    }


def _largest(values: Iterable[Any]) -> Any:
    """Return the elementwise maximum of the values, ignoring NaN."""
    return functools.reduce(np.fmax, values)


def samples_needed(tau_int: Floats) -> Floats:
    """Return the fewest samples that can determine this autocorrelation time."""
    return np.asarray(np.maximum(MIN_ESS * tau_int, MIN_VALID))


def length_check(
    n_samples: NDArray[Any], n_required: Floats, n_tests: int = 1
) -> Check:
    """Flag the series that have fewer samples than they need."""
    is_too_short = lenience(n_tests) * n_samples < n_required
    return Check(flags=Status.TOO_SHORT.value * is_too_short, n_required=n_required)


def lenience(n_tests: int) -> float:
    """Return the factor by which a fixed limit is relaxed for `n_tests` series.

    A statistical test divides its false-alarm rate by `n_tests`. A limit that has no
    such rate, as on the length of a chain, uses this factor instead.
    """
    return float(1 + np.log10(n_tests) / 2)


def with_tau_times(
    columns: Columns, factor: Floats, names: tuple[str, ...] = _TAU_PREFIXES
) -> Columns:
    """Return a copy of the columns in which tau_int is multiplied by `factor`.

    So are all other results whose names begin with one of `names`.
    """
    return columns | {
        name: (column.T * factor).T
        for name, column in columns.items()
        if name.startswith(names)
    }


def is_rounding(std_error: Any, size: Any) -> Any:
    """Return whether an error bar is lost in the last digits of numbers of `size`."""
    return (std_error > 0) & (std_error < _MIN_ERROR_ULPS * np.spacing(np.abs(size)))


def threshold(chance: Any, n_tests: SupportsInt) -> Any:
    """Return the two-sided limit on normal scores, with Bonferroni's correction.

    `chance` is the probability that any of `n_tests` scores exceeds the limit in size.
    """
    return -special.ndtri(chance / 2 / max(int(n_tests), 1))


def ramp(x: Floats, ends: Sequence[float] | Floats) -> Floats:
    """Map `x` linearly from 0 at `ends[0]` to 1 at `ends[1]`, and clip it there.

    NaN gives 0. Checks phase in their factors with such a ramp, and not at a sharp
    threshold, so that error bars are continuous in the data.
    """
    return np.nan_to_num(np.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1))
