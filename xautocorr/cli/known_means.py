"""Apply `--known`: variables with exact means narrow the errors of the others."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.cli.jobs import Job, Results
from xautocorr.estimates import from_state
from xautocorr.estimates.bundles import expansion_of
from xautocorr.estimates.readouts import results_of
from xautocorr.formatting import listed
from xautocorr.inputs import cuts
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import FILE
from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import option
from xautocorr.results.labelling import attrs_of
from xautocorr.solvers.control_variates import control_variates
from xautocorr.states.batches import computed, reduced_in_batches
from xautocorr.states.report import SUMMARY
from xautocorr.states.variable_state import VariableState


def controlled_summary(
    job: Job, known: Mapping[str, float], has_stored_state: bool
) -> Results:
    """Summarise each variable, using the known ones in its group as control variates.

    `known` maps names to exact means. Those variables keep their plain averages.
    `has_stored_state` says that `--state` is given, in which case the job's states
    already have the bins that estimates need.
    """
    means = _exact_means(job, known)
    if not has_stored_state:
        job.states = _states_with_bins(job)
    results = job.report(SUMMARY)
    for path in dict.fromkeys(key.node for key in means):
        states = {
            Key("/", key.name): x for key, x in job.states.items() if key.node == path
        }
        run_dims = _dims_of_runs(job, path)
        from_state.require_one_cut(states, run_dims)
        estimates = from_state.of_state("Dataset", states, None, run_dims)
        controls = {
            k.name: estimates[k.name] - x for k, x in means.items() if k.node == path
        }
        if len(controls) == len(estimates):
            continue
        controlled_estimates = control_variates(
            estimates.drop_vars(controls), xr.Dataset(controls)
        )
        for name, array in controlled_estimates.items():
            results[Key(path, name)] = _with_gain(results[Key(path, name)], array)
    return results


def _exact_means(job: Job, known: Mapping[str, float]) -> dict[Key, float]:
    """Return the exact mean of each variable whose path or name is in `known`."""
    keys, means = [key for key, _ in job.variables()], dict[Key, float]()
    for name, mean in known.items():
        matches = [key for key in keys if name in (key.path, key.name)]
        if not matches:
            raise ValueError(
                f"there is no {name!r} for {option('known')}, only "
                f"{listed([key.path for key in keys], 20)}"
            )
        means |= dict.fromkeys(matches, mean)
    return means


def _dims_of_runs(job: Job, path: str) -> list[str]:
    """Return the unpooled dimensions of a group along which runs are independent."""
    node = job.run.nodes[path]
    file_dims = node[FILE].dims if FILE in node.coords else ()
    return [
        str(dim)
        for dim in node.dims
        if dim in (*CHAIN_DIMS, *file_dims) and dim not in (*job.pooled, job.run.steps)
    ]


def _states_with_bins(job: Job) -> dict[Key, VariableState]:
    """Read the run as `estimate` does, with one automatic cut for each group."""

    def common_cut_dims(path: str) -> set[Hashable]:
        return set(job.run.nodes[path].dims) - {*job.pooled, *_dims_of_runs(job, path)}

    chains = cuts.with_one_cut_per_group(job.selection.chains, common_cut_dims)
    return computed(
        reduced_in_batches(chains, lambda x, _: VariableState.for_estimates(x, None))
    )


@np.errstate(all="ignore")
def _with_gain(summary: xr.Dataset, estimates: xr.DataArray) -> xr.Dataset:
    """Put the controlled average and its error into a summary, and add `gain`.

    `gain` is the factor by which the squared error fell. `tau_int` stays that of the
    samples.
    """
    columns = results_of(expansion_of(estimates.transpose(*summary["average"].dims)))
    gain = (summary["std_error"].values / columns["std_error"]) ** 2
    columns |= {"average": columns["value"], "ess": summary["ess"].values * gain}
    new_columns = {
        name: summary[name].copy(data=columns[name])
        for name in ("average", "std_error", "ess", "status", "n_required")
    }
    gain_variable = xr.Variable(summary["average"].dims, gain, attrs_of(variables.GAIN))
    return summary.assign({**new_columns, "gain": gain_variable})
