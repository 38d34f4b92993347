"""From states to results: estimates, error bars and statuses, one record a series."""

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

_OF_EACH_MODE = [variable for variable in variables.MODES if variable.axes]


@dataclass(frozen=True)
class Request:
    """Which results to compute, and all that their shapes depend on."""

    summary: bool = True
    binning: bool = False
    """Both together make the spectrum."""
    modes: bool = False
    method: Method = "likelihood"
    ratio: float = gls.RATIO
    min_bins: int | None = gls.MIN_BINS
    n_tests: int = 1
    """Set only the flags that chance does not explain in one of this many series."""

    # Of the chains, which are added when the request meets them.
    length: int = 0
    n_levels: int = 1
    is_complex: bool = False
    skipna: bool = True
    averaging: Averaging = PLAIN
    first_step: int = 0
    """The step at which the fine bins start. Only phases use it."""

    def for_chains(self, length: int, n_replicas: int, n_parts: int) -> "Request":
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
        own = variables.SUMMARY if self.summary else variables.BINNING
        if self.summary and self.binning:
            own = variables.SPECTRUM
        return own + variables.MODES * self.modes

    def coordinates(self) -> Columns:
        """The values along the axes that results add."""
        return {
            "bin_size": 2 ** np.arange(self.n_levels),
            "timescale": self.timescales(),
        }

    def dtype(self, *more: Variable) -> np.dtype[np.void]:
        """The record of one series."""
        sizes = {axis: len(x) for axis, x in self.coordinates().items()}
        group = self.variables() + (variables.TRANSIENT,) * self.summary + more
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
    """Examine the sums (series, replica, ...) of chains. Phases need fine bins."""
    averaging, (n_series, n_replicas, n_parts, _) = request.averaging, sums.levels.shape
    if n_replicas == 0:
        sums, bins = empty_sums(averaging, (n_series, 1), n_parts), None
    if averaging.is_linearised:
        plain = replace(request, binning=False, modes=False, method="likelihood")
        of_signs = plain.examine if request.summary else None
        return series.of_weighted(
            sums.levels, request.examine, request.skipna, averaging.period, of_signs
        )
    evidence = series.of_plain(sums, request.examine, request.skipna)
    if bins is None:
        return evidence
    return series.of_phases(evidence, bins, request.first_step, request.examine)


@np.errstate(all="ignore")
def analyse(
    request: Request, levels: Floats, bridged: Any = None, bins: Any = None
) -> Records:
    """The record of each series, from the arrays (series, replica, ...) of a state."""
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
    """Gather the columns that a record has. `NON_FINITE` series get no numbers."""
    records = np.zeros(len(columns["status"]), dtype)
    for name, field in columns_of(records).items():
        column = columns[name]
        field[:] = column[:, : field.shape[1]] if field.ndim > 1 else column
    blank_non_finite(columns_of(records), columns["status"])
    return records


def columns_of(records: Records) -> Columns:
    """A view of each field."""
    return {name: records[name] for name in records.dtype.names or ()}


def blank_non_finite(columns: Columns, status: NDArray[Any]) -> None:
    """Leave no number, and no mode, to series that are `NON_FINITE`."""
    spoilt = status & Status.NON_FINITE.value > 0
    for name, column in columns.items():
        if column.dtype.kind in "fc":
            column[spoilt] = np.nan
        elif name == "mode_n_modes":
            column[spoilt] = 0


def _modes(sums: Tally, spectrum: Columns) -> tuple[Columns, Check]:
    """The modes of the series that have a tau_int, and whether they fit."""
    fitted = np.isfinite(spectrum["tau_int"])
    shape = len(_OF_EACH_MODE), len(fitted), MAX_MODES
    each, white = np.full(shape, np.nan), np.full(len(fitted), np.nan)
    flags, effective = np.zeros(len(fitted), np.int64), np.zeros(len(fitted), bool)
    if fitted.any():
        modes = model_selection.fit(scaled(sums.curve, sums.variance, fitted))
        each[:, fitted] = modes.estimates.reshape(len(each), -1, MAX_MODES)
        white[fitted] = modes.weight_white
        effective[fitted] = modes.effective
        # The spectrum holds any sum of decays, so only an oscillator can do better.
        poor = modes.poor_fit | (spectrum["poor_fit"][fitted] & ~modes.has_oscillator)
        flags[fitted] = (
            Status.TOO_SHORT.value * modes.too_short | Status.POOR_FIT.value * poor
        )
    n_modes = np.isfinite(each[0]).sum(axis=1)
    values = *each, n_modes, white, effective
    columns = {v.field: x for v, x in zip(variables.MODES, values, strict=True)}
    return columns, Check(flags=flags)
