"""Turn states into results, with one record of a structured array for each series.

`analyse` is the entry point. It gathers the evidence that a `Request` needs, has
`decide` set the error bar and the status, and packs the columns into records.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xautocorr import variables
from xautocorr.checks import series
from xautocorr.checks.evidence import Check, Columns, Evidence, decide
from xautocorr.checks.examination import Series, describe, examine
from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning.chain_sums import PLAIN, Averaging, ChainSums, empty_sums
from xautocorr.spectra.curves import estimators, mode_curves
from xautocorr.spectra.curves.curve import Curve, Fit
from xautocorr.spectra.curves.pooling import Tally, scaled
from xautocorr.spectra.fit import gls, likelihood
from xautocorr.spectra.modes import model_selection
from xautocorr.spectra.modes.components import MAX_MODES
from xautocorr.status import Status
from xautocorr.variables import Group, Variable

Method: TypeAlias = Literal["likelihood", "gls"]
Records: TypeAlias = NDArray[np.void]

# These results have one value for each mode.
_PER_MODE_VARIABLES = [variable for variable in variables.MODES if variable.axes]


@dataclass(frozen=True)
class Request:
    """The results to compute, and everything that their shapes depend on."""

    summary: bool = True
    binning: bool = False
    """Whether to compute the binning curve. With `summary` too, the spectrum is
    added."""
    modes: bool = False
    method: Method = "likelihood"
    ratio: float = gls.RATIO
    min_bins: int | None = gls.MIN_BINS
    n_tests: int = 1
    """The number of series that are judged together; see `Evidence.n_tests`."""

    # The remaining fields describe the chains, and are filled in once those are known.
    length: int = 0
    n_levels: int = 1
    is_complex: bool = False
    skipna: bool = True
    averaging: Averaging = PLAIN
    first_step: int = 0
    """The step at which the fine bins of `log_binning/bin_sums.py` start. Only chains
    whose weights are complex phases use it."""

    def for_chains(self, length: int, n_replicas: int, n_parts: int) -> "Request":
        """Return the request with the length, levels and type of these chains."""
        longest_bin = length if n_replicas > 1 else length // 2
        n_levels = max(longest_bin.bit_length(), 1)
        return replace(self, length=length, n_levels=n_levels, is_complex=n_parts == 2)

    def timescales(self) -> Floats:
        if self.method == "gls":
            return gls.timescales(self.length, self.ratio)
        return mode_curves.timescales(self.length)

    def fit(self, curve: Curve) -> Fit:
        if self.method == "gls":
            return gls.fit(curve, self.timescales(), self.min_bins)
        return likelihood.fit(curve, self.timescales())

    def variables(self) -> Group:
        group = variables.SUMMARY if self.summary else variables.BINNING
        if self.summary and self.binning:
            group = variables.SPECTRUM
        return group + variables.MODES * self.modes

    def coordinates(self) -> Columns:
        """Return the coordinates of the axes that the results add."""
        return {
            "bin_size": 2 ** np.arange(self.n_levels),
            "timescale": self.timescales(),
        }

    def dtype(self, *extra: Variable) -> np.dtype[np.void]:
        """Return the dtype of one series' record, with fields for `extra` results."""
        sizes = {axis: len(x) for axis, x in self.coordinates().items()}
        group = self.variables() + (variables.TRANSIENT,) * self.summary + extra
        return variables.record(group, sizes | {"mode": MAX_MODES}, self.is_complex)

    def examine(self, batch: Series) -> Evidence:
        """Gather the results and the checks that this request needs."""
        if not self.summary:
            evidence = describe(batch)
        else:
            evidence = examine(batch, self.fit, self.n_tests)
        if self.binning:
            evidence.columns.update(estimators.estimators(batch.tally.curve))
        # A spectrum that fits poorly leaves the error bar sound, so it is flagged only
        # where it is shown.
        if self.summary and self.binning:
            misfit = Check.flagging(Status.POOR_FIT, evidence.columns["poor_fit"])
            evidence = evidence.with_checks(spectrum=misfit)
        if self.modes:
            columns, check = _modes(batch.tally, evidence.columns)
            evidence.columns.update(columns)
            if not self.binning:
                evidence = evidence.with_checks(modes=check)
        return evidence


@np.errstate(all="ignore")  # Series without an answer get NaN and a status.
def evidence_of(request: Request, sums: ChainSums, bins: Any = None) -> Evidence:
    """Examine samples, weighted samples or angles, from sums (series, replica, ...).

    Chains whose weights are complex phases also need `bins`, the fine bins of
    `log_binning/bin_sums.py`.
    """
    averaging, (n_series, n_replicas, n_parts, _) = request.averaging, sums.levels.shape
    if n_replicas == 0:
        sums, bins = empty_sums(averaging, (n_series, 1), n_parts), None
    if averaging.is_linearised:
        summary_request = replace(
            request, binning=False, modes=False, method="likelihood"
        )
        denominator_examiner = summary_request.examine if request.summary else None
        return series.of_weighted(
            sums.levels,
            request.examine,
            request.skipna,
            averaging.period,
            denominator_examiner,
        )
    evidence = series.of_plain(sums, request.examine, request.skipna)
    if bins is None:
        return evidence
    return series.of_phases(evidence, bins, request.first_step, request.examine)


@np.errstate(all="ignore")
def analyse(
    request: Request, levels: Floats, bridged: Any = None, bins: Any = None
) -> Records:
    """Return each series' record, from the arrays (series, replica, ...) of a state.

    `levels` and `bridged` are the fields of `ChainSums`, and `bins` is as in
    `evidence_of`.
    """
    if len(levels) == 0:
        return np.zeros(0, request.dtype())
    sums = (
        ChainSums.without_gaps(levels)
        if bridged is None
        else ChainSums(levels, bridged)
    )
    evidence = evidence_of(request, sums, bins)
    if request.summary:
        return as_records(decide(evidence, request.averaging.period), request.dtype())
    return as_records(evidence.columns | {"status": evidence.flags()}, request.dtype())


def as_records(columns: Columns, dtype: np.dtype[np.void]) -> Records:
    """Pack the columns that `dtype` names into records, and blank `NON_FINITE` ones."""
    records = np.zeros(len(columns["status"]), dtype)
    for name, field in columns_of(records).items():
        column = columns[name]
        field[:] = column[:, : field.shape[1]] if field.ndim > 1 else column
    blank_non_finite(columns_of(records), columns["status"])
    return records


def columns_of(records: Records) -> Columns:
    """Return a view of each field of the records, by name."""
    return {name: records[name] for name in records.dtype.names or ()}


def blank_non_finite(columns: Columns, status: NDArray[Any]) -> None:
    """Set the floats of `NON_FINITE` series to NaN, and their count of modes to 0."""
    is_non_finite = status & Status.NON_FINITE.value > 0
    for name, column in columns.items():
        if column.dtype.kind in "fc":
            column[is_non_finite] = np.nan
        elif name == "mode_n_modes":
            column[is_non_finite] = 0


def _modes(sums: Tally, spectrum: Columns) -> tuple[Columns, Check]:
    """Fit modes to the series that have a tau_int, and check how well they fit."""
    is_fitted = np.isfinite(spectrum["tau_int"])
    shape = len(_PER_MODE_VARIABLES), len(is_fitted), MAX_MODES
    estimates, white_weight = np.full(shape, np.nan), np.full(len(is_fitted), np.nan)
    flags, may_be_continuous = (
        np.zeros(len(is_fitted), np.int64),
        np.zeros(len(is_fitted), bool),
    )
    if is_fitted.any():
        modes = model_selection.fit(scaled(sums.curve, sums.variance, is_fitted))
        estimates[:, is_fitted] = modes.estimates.reshape(len(estimates), -1, MAX_MODES)
        white_weight[is_fitted] = modes.weight_white
        may_be_continuous[is_fitted] = modes.may_be_continuous
        # The spectrum can represent any sum of decays. If it fits poorly, so must these
        # modes, unless they include an oscillator.
        is_poor = modes.poor_fit | (
            spectrum["poor_fit"][is_fitted] & ~modes.has_oscillator
        )
        flags[is_fitted] = (
            Status.TOO_SHORT.value * modes.too_short | Status.POOR_FIT.value * is_poor
        )
    n_modes = np.isfinite(estimates[0]).sum(axis=1)
    values = *estimates, n_modes, white_weight, may_be_continuous
    columns = {v.field: x for v, x in zip(variables.MODES, values, strict=True)}
    return columns, Check(flags=flags)
