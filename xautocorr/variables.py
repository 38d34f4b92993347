"""Describe every result of the analysis.

The numpy records that hold the results, their attributes in a Dataset and the page
docs/results.md are all generated from these descriptions.

A `Group` lists the results of one call or one part of it. Their order is that of the
variables in a Dataset and of the columns in a csv file, so new results go last.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """The description of one result, such as `tau_int`."""

    name: str
    long_name: str
    units: str
    """The units, in which {} stands for the units of the samples."""
    meaning: str
    """The text in the manual. If it is empty, the result shares the previous result's
    entry, as an error shares that of its value."""
    dtype: str = "f8"
    """A numpy type code, or "samples" for a result that is complex if the samples
    are."""
    axes: tuple[str, ...] = ()
    """The axes that the result has for each series. A coordinate lists only itself."""
    only_with: Literal["", "replica_dim", 'discard="auto"'] = ""
    """The option without which the result is absent, if there is one."""
    prefix: str = ""
    """A prefix for the result's field in a numpy record, which keeps it apart from
    another result of the same name."""

    @property
    def field(self) -> str:
        return self.prefix + self.name

    @property
    def is_coordinate(self) -> bool:
        return self.axes == (self.name,)


Group = tuple[Variable, ...]


def record(
    group: Group, sizes: Mapping[str, int], is_complex: bool = False
) -> np.dtype[np.void]:
    """Return the record type of one series' results, with axes of these sizes."""
    types = {"samples": "c16" if is_complex else "f8"}
    return np.dtype(
        [
            (v.field, types.get(v.dtype, v.dtype), tuple(sizes[a] for a in v.axes))
            for v in group
            if not v.is_coordinate
        ]
    )


def _error(result: Variable) -> Variable:
    """Describe the standard error of a result."""
    long_name = f"standard error of the {result.long_name}"
    return result._replace(name=f"{result.name}_error", long_name=long_name, meaning="")


def _interval(result: Variable, meaning: str = "") -> Group:
    """Describe the lower and the upper limit of a result's 95% interval."""
    return tuple(
        result._replace(
            name=f"{result.name}_{end}",
            long_name=f"{end} 95% limit of the {result.long_name}",
            meaning=meaning,
        )
        for end in ("lower", "upper")
    )


TAU_INT = Variable(
    "tau_int",
    "integrated autocorrelation time",
    "samples",
    "The integrated autocorrelation time, and its error",
)
STATUS = Variable(
    "status",
    "status flags",
    "1",
    "Bits that say [what is wrong](status.md); 0 if nothing is",
    "i4",
)
N_SAMPLES = Variable(
    "n_samples",
    "valid samples",
    "samples",
    "Samples used, in all replicas together",
    "i8",
)
_STD_ERROR = Variable(
    "std_error",
    "standard error",
    "{}",
    "The error of the average, √(`variance` / `ess`)",
)
_ESS = Variable(
    "ess",
    "effective sample size",
    "samples",
    "The effective sample size: `n_samples` / `tau_int`, or less where "
    "[doubt](status.md#doubt-widens-the-error-bar) widens the error bar",
)
_N_REQUIRED = Variable(
    "n_required",
    "samples needed for a trusted result",
    "samples",
    "Samples needed for a trusted result; a lower bound if the chain is flagged",
)
_LEFT_OUT = Variable(
    "left_out",
    "left out of the joint analysis",
    "1",
    "Whether the series took no part in the joint analysis",
    "?",
)

AVERAGES = (
    Variable("average", "average", "{}", "Of all valid samples", "samples"),
    _STD_ERROR,
    Variable(
        "variance",
        "variance of the samples",
        "({})^2",
        "Of all valid samples. For complex ones it is E\\|x − average\\|²",
    ),
    N_SAMPLES,
    TAU_INT,
    _error(TAU_INT),
    _ESS,
    STATUS,
    Variable(
        "r_hat",
        "potential scale reduction factor",
        "1",
        "Gelman and Rubin's ratio, without splitting or ranks",
        only_with="replica_dim",
    ),
    _N_REQUIRED,
    Variable(
        "n_discarded",
        "samples discarded",
        "samples",
        "Samples dropped, in all replicas together",
        "i8",
    ),
)
INTERVAL = _interval(TAU_INT, "A 95% interval for `tau_int`")
SUMMARY = AVERAGES + INTERVAL
# This is the factor on the squared error that allows for a possible transient. It is
# passed on to estimates and to the joint analysis, but never shown to the user.
TRANSIENT = Variable("transient_widening", "widening for a transient", "1", "")

JOINT = (
    _LEFT_OUT,
    Variable(
        "sets_cut",
        "whether the other observables take this one's cut",
        "1",
        "Whether the others take [its cut](spectra.md#the-shared-cut)",
        "?",
        only_with='discard="auto"',
    ),
)

_ESTIMATORS = (
    Variable(
        "bin_variance",
        "variance of the bin averages",
        "({})^2",
        "The variance of their averages; W(M) is M times this",
    ),
    Variable(
        "theta",
        "bin size times the covariance of neighbouring bins",
        "({})^2",
        "W(2M) − W(M)",
    ),
    Variable(
        "tau_naive",
        "naive estimate of tau_int",
        "samples",
        "W(M) / `variance`, whose bias falls as 1/M",
    ),
    Variable(
        "tau_corrected",
        "bias-corrected estimate of tau_int",
        "samples",
        "(2 W(M) − W(M/2)) / `variance`, whose bias falls exponentially",
    ),
)
BINNING = tuple(
    variable._replace(axes=("bin_size",))
    for variable in (
        Variable(
            "bin_size", "bin size", "samples", "M = 1, 2, 4, … while two bins fit", "i8"
        ),
        Variable("n_bins", "complete bins", "1", "Complete bins", "i8"),
        *(x for estimator in _ESTIMATORS for x in (estimator, _error(estimator))),
    )
)

_WHITE = Variable(
    "weight_white",
    "share of the variance in white noise",
    "1",
    "The share of the variance that is uncorrelated",
)
DECAYS = (
    Variable(
        "timescale", "timescale", "samples", "The mesh of the fit", axes=("timescale",)
    ),
    Variable(
        "weight",
        "share of the variance in decaying modes",
        "1",
        "The share of the variance that decays as exp(−lag/timescale)",
        axes=("timescale",),
    ),
    Variable(
        "weight_alternating",
        "share of the variance in alternating modes",
        "1",
        "The same with a sign that alternates",
        axes=("timescale",),
    ),
    _WHITE,
    Variable(
        "tau_dominant",
        "timescale of the peak that adds most to tau_int",
        "samples",
        "The centre of the peak that adds most to `tau_int`; 0 for white noise",
    ),
    Variable(
        "tau_slowest",
        "timescale of the slowest peak",
        "samples",
        "The centre of the slowest peak that adds more than 5%, and more than the "
        "error of `tau_int`",
    ),
    Variable(
        "tau_fit",
        "naive estimate that the spectrum implies",
        "samples",
        "The `tau_naive` that the spectrum implies",
        axes=("bin_size",),
    ),
)
OSCILLATOR = (
    Variable(
        "weight_oscillating",
        "share of the variance in an oscillating mode",
        "1",
        "The share in an oscillator, or in a smooth decay with inertia. All four "
        "kinds of weight add up to 1",
    ),
    Variable(
        "oscillation_frequency",
        "frequency of the oscillator if undamped",
        "1/samples",
        "[That oscillator](method.md#6-beyond-the-main-path), or NaN. The frequency "
        "is the undamped one, in cycles a sample",
    ),
    Variable("oscillation_quality", "quality factor of the oscillator", "1", ""),
    Variable("oscillation_inertia", "inertia of the oscillator", "1", ""),
)
AVERAGING = (
    Variable(
        "averaged",
        "whether the samples look like averages of many steps",
        "1",
        "Whether the samples look like [averages](method.md#6-beyond-the-main-path) of "
        "many sweeps. `weight` is then that of modes which are averaged likewise",
        "?",
    ),
)
SPECTRUM = AVERAGES + BINNING + DECAYS + INTERVAL + OSCILLATOR + AVERAGING

_OF_A_MODE = (
    Variable(
        "timescale",
        "timescale of the mode",
        "samples",
        "That of each mode's decay, slowest first, and its 95% interval",
    ),
    Variable(
        "weight", "share of the variance in the mode", "1", "Its share of the variance"
    ),
    Variable(
        "frequency",
        "frequency of the mode",
        "1/samples",
        "In cycles a sample: 0 for a decay, and ½ if the sign alternates",
    ),
)
MODES = tuple(
    variable._replace(prefix="mode_")
    for variable in (
        *(
            x._replace(axes=("mode",))
            for quantity in _OF_A_MODE
            for x in (quantity, *_interval(quantity))
        ),
        Variable(
            "n_modes",
            "number of modes",
            "1",
            "The modes that were found; the other places hold NaN",
            "i8",
        ),
        _WHITE,
        Variable(
            "effective",
            "whether the modes may stand for a continuous spectrum",
            "1",
            "Whether the modes may only stand in for a continuous spectrum",
            "?",
        ),
    )
)

OF_OBSERVABLES = (
    Variable(
        "coefficient",
        "coefficient in the slowest combination",
        "1/({})",
        "Of each observable, in a combination of variance 1",
    ),
    Variable(
        "correlation",
        "correlation with the slowest combination",
        "1",
        "Of each observable with that combination",
    ),
    _LEFT_OUT,
)
OF_THE_COMBINATION = (
    TAU_INT,
    _error(TAU_INT),
    *INTERVAL,
    STATUS,
    Variable(
        "found",
        "whether a combination is slower than noise would be",
        "1",
        "False if nothing is slower than noise would make it. The slowest observable "
        "then stands in",
        "?",
    ),
)

QUANTILE = tuple(
    variable._replace(axes=("quantile",))
    for variable in (
        Variable(
            "quantile",
            "share of the distribution below the value",
            "1",
            "The probabilities `q`",
        ),
        Variable(
            "value", "estimate", "{}", "The quantile of the samples, and its error"
        ),
        _STD_ERROR._replace(meaning=""),
        _ESS._replace(meaning="The effective sample size of the series x ≤ `value`"),
        STATUS,
    )
)
RANKS = (
    Variable(
        "ess_bulk",
        "effective sample size of the ranks",
        "samples",
        "The effective sample size of the normal scores of the ranks",
    ),
    Variable(
        "ess_tail",
        "effective sample size of the tails",
        "samples",
        "The lesser of those of the quantiles 0.05 and 0.95",
    ),
    Variable(
        "r_hat_rank",
        "potential scale reduction factor of the ranks",
        "1",
        "The rank-normalised, folded, split R-hat",
    ),
    STATUS,
)
RANK_COLUMNS = (
    *RANKS[:-1],
    STATUS._replace(name="ranks_status", meaning="The flags of those two sample sizes"),
)
_STD_DEV = Variable(
    "std_dev", "standard deviation of the samples", "{}", "The root of `variance`"
)


def quantile_columns(level: float) -> Group:
    """Return the value, error and status that a summary has for one quantile."""
    meaning = "Each quantile, such as this median, with its own error and flags"
    value = Variable(f"q{level}", f"quantile {level}", "{}", meaning)
    return value, _error(value), STATUS._replace(name=f"q{level}_status", meaning="")


def rank_columns(levels: Sequence[float], ranks: bool) -> Group:
    """Return the results that `quantiles` and `ranks` add to a summary."""
    of_quantiles = (x for level in levels for x in quantile_columns(level))
    return (*of_quantiles, *(RANK_COLUMNS if ranks else ()), _STD_DEV)


# The manual shows the columns for the median, as an example of any quantile.
WITH_RANKS = rank_columns([0.5], True)

_VALUE = Variable(
    "value", "estimate", "{}", "The function of the averages, and its error", "samples"
)
_OF_THE_LINEARISED = (
    TAU_INT._replace(meaning="Those of the linearised function"),
    _ESS._replace(meaning=""),
)
ESTIMATE = (
    _VALUE,
    _STD_ERROR._replace(meaning=""),
    *_OF_THE_LINEARISED,
    STATUS,
    _N_REQUIRED._replace(
        meaning="Samples needed for a trusted result, in the ensemble that needs most"
    ),
)
DERIVED = (
    *ESTIMATE[:2],
    Variable(
        "bias",
        "bias of the estimate",
        "{}",
        "An estimate of its bias, good to a third, which has not been subtracted",
        "samples",
    ),
    STATUS,
    *_OF_THE_LINEARISED,
)
_INTEGRAL = Variable(
    "value",
    "integral of the autocovariance",
    "({})^2",
    "∫ C(t) dt from 0 to ∞, in the samples' units squared times the unit of time",
)
_RUNNING = Variable(
    "running_integral",
    "running integral",
    "({})^2",
    "The integral up to the coordinate `lag_time`, with no fit, and its error",
    axes=("bin_size",),
)
INTEGRAL = (
    _INTEGRAL,
    _STD_ERROR._replace(
        units="({})^2", meaning="Its error, which grows if a slow decay may be hidden"
    ),
    *_interval(_INTEGRAL, "A 95% interval"),
    *(
        v
        for v in AVERAGES
        if v.name in ("n_samples", "status", "n_required", "n_discarded")
    ),
    *BINNING[:2],
    _RUNNING,
    _error(_RUNNING),
)
FIT = (
    Variable(
        "chi2", "weighted sum of squares", "1", "χ², with the share of any priors"
    ),
    Variable(
        "chi2_expected",
        "expected chi2",
        "1",
        "The mean of χ² under these weights, if the model is true. Quote χ² beside it",
    ),
    Variable(
        "dof", "degrees of freedom", "1", "Points and priors, less parameters", "i8"
    ),
    Variable("n_priors", "number of priors", "1", "The priors among those", "i8"),
    Variable(
        "p_value",
        "chance of a larger chi2",
        "1",
        "The chance of a larger χ² if the model is true, whatever the weights",
    ),
    STATUS._replace(meaning="All the [flags](status.md) of its parameters"),
    Variable(
        "shrinkage",
        "shrinkage of the correlations",
        "1",
        "The share by which the correlations in the weights were shrunk",
    ),
)
WEIGHT = Variable(
    "weight", "weight of the fit", "1", "The share of each fit in a model average"
)
GAIN = Variable(
    "gain",
    "gain from control variates",
    "1",
    "The squared error of the plain average over that with the controls",
)
KNOWN = (GAIN,)
MULTISTATE = (
    Variable(
        "free_energy",
        "reduced free energy",
        "1",
        "An estimate of −log Z, in kT, less that of the first label",
    ),
    Variable(
        "overlap",
        "overlap",
        "1",
        "The chance that a sample at this label would be taken for one of that window",
        axes=("sampled",),
    ),
    _ESS._replace(meaning="The independent samples that the label's weights amount to"),
    STATUS._replace(
        meaning="The [flags](status.md) of its free energy. Each observable has its own"
    ),
)
BUDGET = Variable(
    "budget",
    "share of the squared error",
    "1",
    "The share of an estimate's squared error that each ensemble causes",
    axes=("ensemble",),
)

BURN_IN = Variable(
    "burn_in",
    "samples to discard",
    "samples",
    "Samples to drop from the start of each chain",
    "i8",
)
BIN_AVERAGES = Variable(
    "bin_averages",
    "bin average",
    "{}",
    "The averages of consecutive bins",
    "samples",
    ("bin",),
)
COVARIANCE = Variable(
    "covariance",
    "covariance of the averages",
    "({})^2",
    "The covariance matrix of the averages",
    "samples",
)
LAG = Variable("lag", "lag", "samples", "", "i8", ("lag",))
AUTOCORRELATION = Variable(
    "autocorrelation",
    "autocorrelation that the spectrum implies",
    "1",
    "The autocorrelation function that a spectrum implies",
    axes=("lag",),
)
