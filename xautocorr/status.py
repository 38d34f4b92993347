"""Define the flags that say what is wrong with a series or a result."""

import enum


class Status(enum.IntFlag):
    """The bits of a result's `status`. Zero means that the result can be trusted.

    Examples
    --------
    >>> Status(17)
    <Status.TOO_SHORT|GAPS: 17>
    """

    TOO_SHORT = 1
    """The chain does not pin `tau_int` down; the true error may be larger."""
    CONSTANT = 2
    """All samples are equal, so there is no autocorrelation to measure."""
    NO_DATA = 4
    """There are fewer than two valid samples."""
    NON_FINITE = 8
    """A sample is infinite or too large to square, or is NaN with `skipna=False`."""
    GAPS = 16
    """Samples are missing between valid ones."""
    POOR_FIT = 32
    """The spectrum does not describe the data. If no other flag is set, the default
    fit's `tau_int` is still sound, so `summary` does not report this flag."""
    DRIFT = 64
    """The chain has a transient, a jump or a trend, or stops changing."""
    REPLICAS_DISAGREE = 128
    """The replicas are not independent samples of one distribution."""
    HEAVY_TAILS = 256
    """A few samples carry the variance, so the error bar is itself uncertain."""
    NONLINEAR = 512
    """A function of averages, or a circular mean, jumps or bends within its error."""
    ROUNDING = 1024
    """The error bar is lost in rounding, or the samples are beyond 10^±70 in size."""
    DIVERGED = 2048
    """The sampler reports divergent transitions, so averages may be biased."""
    NOT_CONVERGED = 4096
    """A fit found no minimum or stopped at a bound, or a root was not found."""
    UNDETERMINED = 8192
    """The data does not determine a fit's parameters, or tell eigenvalues apart.
    For an `integral`, the samples are too far apart to resolve the decay."""
    BAD_MODEL = 16384
    """A fit's `p_value` is below 0.001: its model does not describe the points.
    For an `integral` or `control_variates`, the run refutes a stated mean."""
    UPPER_LIMIT = 32768
    """The average holds, but its error bar may be too wide. `check` still passes.
    For an `integral`, the running integral is still falling at its end."""
    UNWRITTEN = 65536
    """Long stretches of exact zeros look like chunks that were never written."""
    WRAPS = 131072
    """The samples look like an angle that wraps around, and have no `period`.
    Of an `integral`: they look like the steps of positions in a periodic box."""


# These flags describe the samples themselves, and so need no fit of the spectrum.
OF_THE_SAMPLES = Status.NO_DATA | Status.NON_FINITE | Status.GAPS
# A series with one of these flags has no autocorrelation to measure.
WITHOUT_TAU_INT = Status.CONSTANT | Status.NO_DATA | Status.NON_FINITE
# These flags leave the average right, and so fail no verdict.
HARMLESS = Status.CONSTANT | Status.UPPER_LIMIT


def is_doubtful(status: int) -> bool:
    """Return whether a result with this status must not be published."""
    return bool(int(status) & ~HARMLESS.value)
