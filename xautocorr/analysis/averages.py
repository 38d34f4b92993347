"""Define `summary` and the other calls that analyse averages and their spectra."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xautocorr import variables
from xautocorr.analysis import rank_columns
from xautocorr.checks.records import Method
from xautocorr.compiling.compiled import Floats
from xautocorr.engine.mapping import field
from xautocorr.estimates.bundles import estimates_in, refuse_for_estimates
from xautocorr.estimates.readouts import summary_of
from xautocorr.inputs.containers import (
    Data,
    Key,
    Same,
    gather_arrays,
    gather_datasets,
)
from xautocorr.inputs.options import (
    ANY_AVERAGING,
    Options,
    per_variable,
    same_container,
)
from xautocorr.inputs.selection import Selection, select
from xautocorr.inputs.warning import option, reporting_later
from xautocorr.joint.jointly import JOINTLY, Joint, joint_results, warn_if_left_out
from xautocorr.ranks.quantiles import probabilities
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import as_array, check_free
from xautocorr.states.from_samples import state_without_bins
from xautocorr.states.report import (
    BINNING,
    MODES,
    SUMMARY,
    Report,
    in_batches,
    plot_report,
    publish_in_batches,
    spectrum_report,
)
from xautocorr.states.state import Analysable, reported, variables_of


@per_variable
def summary(
    data: Data,
    dim: Hashable = None,
    *,
    joint: Joint = False,
    quantiles: ArrayLike | None = None,
    ranks: bool = False,
    **options: Unpack[Options],
) -> Any:
    """Average each series, with an error bar that counts autocorrelation.

    Parameters
    ----------
    data
        The samples. Of a Dataset or DataTree, every numeric variable that has `dim` is
        analysed. The result is lazy if they are in a dask array. A plain array, a list
        or a Series counts as a DataArray. A DataFrame, a structured array or a dict of
        arrays counts as a Dataset; the rows of a table are its steps.
    dim
        The dimension of the steps; optional if there is no other to choose. For a plain
        array it is the number of an axis, and for a table a column or an index level.
    replica_dim
        One or several dimensions of independent chains, to pool into one result. Plain
        data gives them like `dim`.
    discard
        Samples to drop from the start of each chain, or "auto" for its `burn_in`.
    skipna
        Whether NaN marks a missing sample. Otherwise it makes the result NaN.
    weights
        Multiplicities or importance weights: an array along `dim`, the name of a
        variable, coordinate or column, or a Dataset with those of each variable. The
        default is the coordinate whose attribute `xautocorr_role` is "weights"; False
        ignores it.
    sign
        Signs or phases s, given like `weights`. The average is then ⟨x s⟩/⟨s⟩. The
        default is the coordinate whose attribute `xautocorr_role` is "sign".
    period
        For angles: their period, or a mapping of variables to theirs. `average` is then
        the circular mean, shifted by whole periods to lie nearest the middle of the
        samples' range. `variance` is that of sin(x − `average`) / R in the samples'
        units, where R is the length of the mean unit vector. The default is the
        attribute `period`, if the values wrap at it; False ignores that attribute.
    joint
        Analyse the observables of one chain together, so that a slow mode that is clear
        in one is also found where it is weak. Pass True for the variables of a Dataset,
        or the dimension that the observables lie along. This reads the samples a second
        time, and adds `left_out` to the results. With True, each entry along a
        dimension that all variables have is analysed separately, and the entries along
        any other dimension are further observables.
    quantiles
        Probabilities whose `quantile` to add, such as 0.5 as `q0.5`, `q0.5_error` and
        `q0.5_status`. This reads the samples up to three more times.
    ranks
        Whether to add the `rank_diagnostics`, with their flags as `ranks_status`. This
        too reads the samples up to three more times, and takes only boolean weights.
        With either option the result also has `std_dev`, and `to_table` gives a table
        like that of Stan or ArviZ.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `average`, `std_error`, `variance`, `n_samples`, `tau_int`, `tau_int_error`,
        `ess`, `status`, `r_hat` if replicas are pooled, `n_required` and `n_discarded`.
        For several variables, a tree with such a child for each. Of estimates, which
        take no other argument: `value`, `std_error`, `tau_int`, `ess`, `status` and
        `n_required`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.9, 4_000_000, seed=0)
    >>> result = chain.autocorr.summary("step")
    >>> round(float(result.tau_int)), int(result.status)
    (19, 0)
    >>> chains = np.random.default_rng(0).normal(size=(4, 10_000))
    >>> result = xautocorr.summary(chains, dim=1, replica_dim=0)
    >>> f"{result.average:.2f} ± {result.std_error:.3f}"
    '0.00 ± 0.005'
    """
    if isinstance(data, Analysable):
        raise TypeError(
            "a state has its own method, .summary(). It keeps only sums, so quantiles "
            "and ranks need the samples"
        )
    if estimates_in(data):
        sample_arguments = {
            "joint": joint or None,
            "quantiles": quantiles,
            "ranks": ranks or None,
        }
        refuse_for_estimates("summary", options, dim=dim, **sample_arguments)
        return summary_of(data)
    if _is_joint(joint):
        selection = select(data, dim, options, option("joint"), JOINTLY)
    else:
        selection = _select(data, dim, options)
    q = np.zeros(0)
    if quantiles is not None and np.size(quantiles):
        q = pd.unique(probabilities(quantiles, "quantiles").ravel())
    if len(q) or ranks:
        return _summary_with_ranks(selection, joint, q, ranks)
    if _is_joint(joint):
        return gather_datasets(selection.kind, joint_results(selection, joint)[0])
    return _compute_report(SUMMARY, selection)


@per_variable
def binning(
    data: Data,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Any:
    """Do a logarithmic binning analysis, with no fit. Arguments are as in `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        Over `bin_size` (1, 2, 4, … while two bins fit): `n_bins`, and `bin_variance`,
        `theta`, `tau_naive` and `tau_corrected`, each with an `_error`.

    Examples
    --------
    >>> xr.DataArray([1, 3, 5, 7]).autocorr.binning().bin_variance.values.round(2)
    array([6.67, 8.  ])
    """
    return _compute_report(BINNING, _select(data, dim, options))


@per_variable
def spectrum(
    data: Data,
    dim: Hashable = None,
    method: Method = "likelihood",
    *,
    ratio: float | None = None,
    min_bins: int | None = None,
    **options: Unpack[Options],
) -> Any:
    """Fit the spectrum of autocorrelation times. Other arguments are as in `summary`.

    Parameters
    ----------
    method
        "likelihood", or "gls" for the least-squares fit of Wallerberger's paper.
    ratio
        For "gls": the ratio of neighbouring timescales, 2 by default.
    min_bins
        For "gls": leave out levels with fewer bins. The default follows the data.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        All of `summary` and `binning`; `weight` and `weight_alternating` over
        `timescale`, and `weight_white`, as fractions of the variance; `tau_dominant`,
        `tau_slowest`, and `tau_fit` over `bin_size`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(np.exp(-1 / 8), 1_000_000, seed=0)
    >>> round(float(chain.autocorr.spectrum("step").tau_dominant))
    8
    """
    return _compute_report(
        spectrum_report(method, ratio, min_bins), _select(data, dim, options)
    )


@per_variable
def modes(
    data: Data,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Any:
    """Find the fewest modes that the data demands. Arguments are those of `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        Over `mode`, slowest first and padded with NaN: `timescale`, `weight` and
        `frequency` (in cycles a sample), each with the `_lower` and `_upper` limit of a
        95% interval. And `n_modes`, `weight_white`, `effective` and `status`. Where
        `effective` is true the spectrum may be continuous, and the modes only stand in
        for it. A false `effective` does not prove that the spectrum is discrete. The
        intervals assume that all modes were found, so even a mode of weight 1 does not
        rule out a further mode.

    Examples
    --------
    >>> found = xautocorr.models.var1(4_000_000, seed=0).autocorr.modes("step")
    >>> int(found.n_modes), found.timescale.values.round()
    (2, array([66., 10., nan, nan]))
    """
    return _compute_report(MODES, _select(data, dim, options))


@same_container
def tau_int(
    data: Same,
    dim: Hashable = None,
    *,
    joint: Joint = False,
    **options: Unpack[Options],
) -> Same:
    """Return the integrated autocorrelation time 1 + 2 Σρ in samples, as in `summary`.

    Examples
    --------
    >>> round(float(xautocorr.models.ar1(0.5, 1_000_000, seed=0).autocorr.tau_int()), 1)
    3.0
    """
    if _is_joint(joint):
        selection = select(data, dim, options, option("joint"), JOINTLY)
        joint_summaries = joint_results(selection, joint)[0]
        columns: dict[Key, Any] = {
            k: {"tau_int": r["tau_int"].data} for k, r in joint_summaries.items()
        }
    else:
        selection = _select(data, dim, options)
        for key, chains in selection.chains.items():
            check_free(key, chains.meta, ["tau_int"])
        states = variables_of(state_without_bins(selection))
        columns = {k: x.columns for k, x in in_batches(states, SUMMARY.of).items()}
        statuses = (field(fields, "status") for fields in columns.values())
        warn_if_flagged(statuses, selection.metas)
    arrays = {
        key: as_array(chains.meta, variables.TAU_INT, columns[key])
        for key, chains in selection.chains.items()
    }
    result: Same = gather_arrays(selection.kind, arrays)
    return result


def spectrum_and_modes(
    data: Data,
    dim: Hashable = None,
    method: Method = "likelihood",
    **options: Unpack[Options],
) -> Any:
    """Compute the spectrum and the modes that a plot draws, in one pass."""
    return _compute_report(plot_report(method), _select(data, dim, options))


def _summary_with_ranks(
    selection: Selection, joint: Joint, probabilities: Floats, ranks: bool
) -> Any:
    """Summarise with quantiles or ranks, and give one warning for all their flags."""
    rank_columns.require_order(selection.chains, probabilities, ranks)
    with reporting_later():
        if _is_joint(joint):
            results, cuts = joint_results(selection, joint)
        else:
            states = variables_of(state_without_bins(selection))
            results, cuts = publish_in_batches(SUMMARY.shown, states, SUMMARY.of), {}
    results = rank_columns.with_rank_columns(
        results, selection.chains, probabilities, ranks, cuts
    )
    statuses = map(rank_columns.overall_status, results.values())
    warn_if_flagged(statuses, selection.metas, rank_columns.cures_for(results.values()))
    if _is_joint(joint):
        warn_if_left_out(
            {k.path: (x["left_out"], x["status"]) for k, x in results.items()}
        )
    return gather_datasets(selection.kind, results)


def _select(data: Data, dim: Hashable, options: Options) -> Selection:
    return select(data, dim, options, "summary", ANY_AVERAGING)


def _compute_report(report: Report, selection: Selection) -> Any:
    for key, chains in selection.chains.items():  # Fail before any sample is read.
        report.require_possible(key, chains.meta)
    return reported(state_without_bins(selection), report)


def _is_joint(joint: Joint) -> bool:
    return not (joint is None or joint is False or joint is np.False_)
