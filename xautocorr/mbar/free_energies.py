"""`multistate`: solve MBAR, and turn its results into estimates with error bars.

A *window* is a run at one value of a parameter, and a *label* is a value at which the
samples are evaluated. `mixture.py` has the notation, and its `Weighing` lists the
fields of `sums`.

The *results* are an array (1 + observable, label). Its first row holds *increments*:
each label's free energy minus that of its *parent*, the neighbour that it overlaps
most. To first order, the error of each result is a sum of one term for each sample,
that sample's *influence*. The influences form ordinary series, whose autocorrelation
gives the error bars.
"""

import functools
import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from dask import compute

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.engine.blocks import Samples
from xautocorr.engine.source import with_other_rows
from xautocorr.estimates import from_state
from xautocorr.estimates.algebra.primaries import digest_of
from xautocorr.estimates.bundles import expansion_of
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Dims, as_tuple, coords_without
from xautocorr.inputs.containers import Key
from xautocorr.inputs.options import Options, takes_options
from xautocorr.inputs.selection import Chains
from xautocorr.inputs.warning import AutocorrWarning
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.mbar import balancing, equations, faults
from xautocorr.mbar.arguments import Observables, Windows, windows_of
from xautocorr.mbar.coupled_windows import are_coupled
from xautocorr.mbar.mixture import Influence, Rows, compute_sums
from xautocorr.results.labelling import attrs_of
from xautocorr.states.batches import computed
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status

# Each window has one series of influences for each result, along this dimension.
_RESULT_DIM = "result of multistate"
# A series is ignored in finding a window's tau_int if its error is below this share of
# the window's largest error. It may be nothing but rounding noise.
_ROUNDING_RATIO = 1e-8


@takes_options
def multistate(
    data: xr.DataArray,
    dim: Hashable = None,
    *,
    sampled: Hashable = "sampled",
    evaluated: Hashable = "evaluated",
    observables: Observables = None,
    balance: bool = True,
    ensemble: str | None = None,
    ensemble_dim: Dims = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Free energies and reweighted averages by MBAR on all samples, as estimates.

    The call is not lazy, and reads the samples about seven times. If some windows are
    much slower than others, their samples count for less, and it takes twelve passes.
    Other arguments are those of `summary`, but it takes no weights and no period.

    Parameters
    ----------
    data
        Reduced potentials, such as U/kT, of each sample at every label. They may be
        infinite outside the sample's own window, and NaN pads a shorter window. If
        windows are NaN at labels that they did not evaluate, the pairs that have each
        other's potentials are chained by BAR.
    sampled, evaluated
        The dimension of the windows that the samples came from, and that of the labels
        at which they were evaluated. Labels that were not sampled are predictions.
    observables
        Samples to average at each label: a Dataset, a dict, or a named DataArray. They
        may have more dimensions, and `evaluated` among them.
    balance
        Whether the samples of slow windows count for less. False is plain MBAR.
    ensemble, ensemble_dim
        As in `estimate`. By default the windows are one ensemble if neighbours are
        correlated, as by exchanges, and otherwise each is its own. `ensemble_dim=()`
        declares the first, and `ensemble_dim=sampled` the second.

    Returns
    -------
    xarray.Dataset
        `free_energy` in kT, of which the first is 0, and each observable, as estimates
        over `evaluated`; and plain `overlap`, `ess` and `status`. That `status` is of
        the difference to the first label; an observable has its own flags.

    Examples
    --------
    >>> centre = xr.DataArray([0.0, 1.0], {"sampled": [0, 1]})
    >>> noise = xautocorr.models.ar1(0.8, 50_000, n_replicas=2, seed=0)
    >>> x = centre + noise.rename(replica="sampled")
    >>> at = xr.DataArray([0.0, 0.5, 1.0], {"evaluated": [0, 0.5, 1]})
    >>> result = ((x - at) ** 2 / 2 + at).autocorr.multistate("step")
    >>> f"{result.free_energy[-1]:.2f}"
    '1.00 ± 0.01'
    """
    from_state.ensemble_dims([], ensemble, None)  # Refuses a bad name before any read.
    if as_tuple(ensemble_dim) not in ((), (sampled,)):
        raise ValueError(f"ensemble_dim must be {sampled!r}, not {ensemble_dim!r}")
    windows = windows_of(data, dim, sampled, evaluated, observables, options)
    rows, samples, cut = windows.rows, windows.samples, None

    start = _solve_offsets(windows.preview, rows, np.zeros(len(rows.sampled)))
    plain = _solve(samples, rows, start)
    _require_sound(windows, plain.sums)
    if windows.meta.discard == "auto":
        cut = _burn_in(windows, sampled, plain.influence)
        samples = replace(samples, begin=cut[0])
        plain = _solve(samples, rows, plain.influence.offsets)
        _require_sound(windows, plain.sums)
    _refuse_missing(windows, samples, plain.sums)
    state, parents = (
        _influence_state(windows, sampled, cut, plain),
        plain.influence.parents,
    )
    if ensemble_dim is None:
        # These estimates serve only to test for coupled windows. So a warning that
        # their bins are too long for a short window would be beside the point.
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            bins = expansion_of(from_state.estimates_of(state)).basis[0].bins.excess
        ensemble_dim = () if are_coupled(bins, parents, rows) else [sampled]
    # Estimates with the same digest count as coming from the same samples. So the noise
    # that the plain and the balanced results share cancels in their difference.
    digest = digest_of([np.asarray(state.levels)])
    estimates_of = functools.partial(
        _estimate_results, sampled, ensemble, ensemble_dim, digest
    )
    results, contributions = estimates_of(state, plain)
    sums, tau_int = plain.sums.copy(), _window_tau_int(contributions, rows.sampled)
    solution = plain
    disagreements: list[faults.Fault] = []

    weight = balancing.sample_weights(tau_int)
    if balance and weight.min() < 1:
        start = plain.influence.offsets + np.log(weight)
        balanced = _solve(samples, rows._replace(sample_weight=weight), start, parents)
        if equations.is_solved(balanced.sums):
            plain_results, solution = results, balanced
            # Plain MBAR has warned of these series already.
            with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
                state = _influence_state(windows, sampled, cut, balanced)
                results, contributions = estimates_of(state, balanced)
            sums["squares"] = balanced.sums["squares"]
            results, disagreements = balancing.add_disagreement(
                results, plain_results, weight, plain.influence
            )

    all_faults = [*disagreements, *faults.find(sums, rows, tau_int)]
    paths, discard = plain.influence.paths(), windows.meta.discard
    results, status = faults.flag(
        results, contributions, paths, all_faults, rows, discard
    )
    results = Estimates(
        equations.reweighted_probes(results.expansion, solution.sums, rows.sampled)
    )
    diagnostics = {
        "overlap": ((evaluated, sampled), sums["overlap"]),
        "ess": (evaluated, faults.effective_samples(sums, tau_int)),
        "status": (evaluated, status),
    }
    return _labelled(windows, evaluated, results, diagnostics)


class _Solution(NamedTuple):
    """The sums at the solution, with the results and the influences on them."""

    sums: Records
    values: Floats
    influence: Influence


def _solve_offsets(samples: Samples, rows: Rows, start: Floats) -> Floats:
    """Solve for the offsets, leaving out the observables, which play no part."""
    rows = rows._replace(observed=rows.observed[:0])
    return equations.solve(
        functools.partial(compute_sums, samples, rows), start, rows.sampled
    )


@np.errstate(invalid="ignore")  # `_require_sound` names the cause of any NaN.
def _solve(
    samples: Samples, rows: Rows, start: Floats, parents: Integers | None = None
) -> _Solution:
    offsets = _solve_offsets(samples, rows, start)
    sums = compute_sums(samples, rows, offsets)
    parents = equations.parents_of(sums, rows) if parents is None else parents
    return _Solution(sums, *equations.linearise(sums, rows, offsets, parents))


def _require_sound(windows: Windows, sums: Records) -> None:
    """Raise an error for empty or disconnected windows, or non-finite observables."""
    if (is_empty := sums["count"] < 2).any():
        raise ValueError(
            f"the windows {windows.rows.named(is_empty)} have fewer than two samples"
            + " after the cut" * bool(windows.meta.discard)
            + "; leave them out of the sampled ones"
        )
    faults.require_connected(sums, windows.rows)
    for name, observed in _by_observable(windows, sums["observed"]).items():
        if not np.isfinite(observed).all():
            raise ValueError(
                f"the observable {name!r} is NaN or infinite for samples that count; "
                "to leave those out, make their reduced potentials NaN"
            )


def _refuse_missing(windows: Windows, samples: Samples, sums: Records) -> None:
    n_expected = samples.length * windows.meta.n_replicas
    if samples.begin is not None:
        n_expected -= samples.begin.reshape(len(samples.begin), -1).sum(1)
    if (
        not windows.meta.skipna
        and (has_missing := sums["count"].round() < n_expected).any()
    ):
        raise ValueError(
            f"the windows {windows.rows.named(has_missing)} have NaN samples, and "
            "skipna is False; mend them, or leave out skipna"
        )


def _window_tau_int(contributions: Records, sampled: Integers) -> Floats:
    """Return the largest `tau_int` among each window's series of influences.

    The largest is taken because rare spikes can make a slow series look uncorrelated.
    Only the increments at sampled labels count, unless none of them varies. The series
    of the other labels and of the observables are then used.
    """
    tau_int, errors = (
        contributions["tau_int"],
        np.nan_to_num(contributions["std_error"][:, sampled]),
    )
    is_above_rounding = errors > _ROUNDING_RATIO * errors.max(1, keepdims=True)
    tau_of_energies = np.fmax.reduce(
        np.where(is_above_rounding, tau_int[:, sampled], np.nan), 1
    )
    tau_of_all = np.fmax.reduce(tau_int, 1)
    slowest = np.where(np.isnan(tau_of_energies), tau_of_all, tau_of_energies)
    return np.asarray(np.fmax(slowest, 1.0))


def _influence_state(
    windows: Windows,
    sampled: Hashable,
    cut: tuple[Numbers, Floats] | None,
    solution: _Solution,
) -> VariableState:
    """Read the samples, and return the state of the influences (window, result)."""
    chains = _derived_chains(
        windows, sampled, solution.influence.of, solution.values.size
    )
    if cut:
        shape = chains.samples.values.shape[:-1]
        chains = chains.cut_at(*(np.broadcast_to(x, shape) for x in cut))
    state = VariableState.for_estimates(chains, None, by_label=True)
    (state,) = computed({Key("/", None): state}).values()
    return state


def _estimate_results(
    sampled: Hashable,
    ensemble: str | None,
    ensemble_dim: Dims,
    digest: str,
    state: VariableState,
    solution: _Solution,
) -> tuple[Any, Records]:
    """Return the results as estimates, and a table of what each window adds to each."""
    sums, values, influence = solution
    averages = from_state.estimates_of(state, ensemble, as_tuple(ensemble_dim), digest)
    window_sums = averages * sums["count"][:, None]
    total_influence = window_sums.sum([sampled], skipna=False).data.reshape(
        values.shape
    )
    contributions = table_of(expansion_of(window_sums).reshape(-1)).reshape(
        window_sums.shape
    )
    # A sample's influence on the increment between two windows is bounded, so
    # `HEAVY_TAILS` is cleared there. `faults.find` judges by the windows' overlap
    # whether enough samples contribute.
    is_bounded = np.isin(np.arange(values.size), influence.rows.sampled)
    for block in expansion_of(averages).basis:
        status = block.table["status"]
        status[np.resize(is_bounded, len(block))] &= ~Status.HEAVY_TAILS.value
    return total_influence - total_influence.expansion.value + values, contributions


def _burn_in(
    windows: Windows, sampled: Hashable, influence: Influence
) -> tuple[Numbers, Floats]:
    """Return each chain's cut and the bias left by it, as (window, *replicas, 1)."""
    n_observed = windows.samples.values.shape[-2] - len(windows.rows.labels)
    chains = _derived_chains(
        windows, sampled, influence.transient_series, 2 + n_observed
    )
    cut = cuts.after_burn_in(chains, [_RESULT_DIM])
    begin, residual = compute(cut.samples.begin, cut.samples.residual)
    return begin[..., :1], residual.max(-1, keepdims=True)


def _derived_chains(
    windows: Windows, sampled: Hashable, function: Callable[[Numbers], Floats], n: int
) -> Chains:
    """Return lazy chains of the `n` series that `function` makes of each window."""
    meta = windows.meta
    sizes = {dim: meta.sizes[dim] for dim in (sampled, *meta.pooled)} | {_RESULT_DIM: n}
    coords = coords_without(meta.coords, meta.sizes.keys() - sizes.keys())
    source = with_other_rows(function, n, windows.samples.values)
    return Chains(Samples(source), replace(meta, sizes=sizes, coords=coords))


def _by_observable(windows: Windows, array: Any) -> dict[Hashable, Any]:
    """Split an array whose rows are those of all observables, one after the other."""
    by_name, start = {}, 0
    for name, meta in windows.observables.items():
        n = math.prod(meta.series_shape[:-1])
        by_name[name], start = array[start : start + n], start + n
    return by_name


def _labelled(
    windows: Windows,
    evaluated: Hashable,
    results: Any,
    diagnostics: dict[str, tuple[Any, Numbers]],
) -> xr.Dataset:
    result = xr.Dataset(
        {"free_energy": (evaluated, results[0])}, windows.meta.series_coords.coords
    )
    for name, averages in _by_observable(windows, results[1:]).items():
        meta = windows.observables[name]
        result[name] = meta.dims, averages.reshape(meta.series_shape)
        result = result.assign_coords(meta.coords.coords)
    for variable in variables.MULTISTATE[1:]:
        result[variable.name] = *diagnostics[variable.name], attrs_of(variable)
    return result
