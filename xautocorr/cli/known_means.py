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


def controlled_summary(job: Job, known: Mapping[str, float], is_kept: bool) -> Results:
    """Summarise each variable, with the known ones of its group as controls.

    The known ones keep their plain averages. `is_kept` says that `--state` is given,
    whose states have their bins already.
    """
    means = _exact_means(job, known)
    if not is_kept:
        job.states = _states_with_bins(job)
    results = job.report(SUMMARY)
    for path in dict.fromkeys(key.node for key in means):
        states = {
            Key("/", key.name): x for key, x in job.states.items() if key.node == path
        }
        runs = _dims_of_runs(job, path)
        from_state.require_one_cut(states, runs)
        plain = from_state.of_state("Dataset", states, None, runs)
        zeros = {k.name: plain[k.name] - x for k, x in means.items() if k.node == path}
        if len(zeros) == len(plain):
            continue
        controlled = control_variates(plain.drop_vars(zeros), xr.Dataset(zeros))
        for name, array in controlled.items():
            results[Key(path, name)] = _with_gain(results[Key(path, name)], array)
    return results


def _exact_means(job: Job, known: Mapping[str, float]) -> dict[Key, float]:
    """Find the variables, by their paths or else by their names."""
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
    """Return the dimensions of the chains and files of a group that are not pooled."""
    node = job.run.nodes[path]
    of_files = node[FILE].dims if FILE in node.coords else ()
    return [
        str(dim)
        for dim in node.dims
        if dim in (*CHAIN_DIMS, *of_files) and dim not in (*job.pooled, job.run.steps)
    ]


def _states_with_bins(job: Job) -> dict[Key, VariableState]:
    """Read the run as `estimate` does, with one automatic cut for each group."""

    def alike(path: str) -> set[Hashable]:
        return set(job.run.nodes[path].dims) - {*job.pooled, *_dims_of_runs(job, path)}

    chains = cuts.with_one_cut_per_group(job.selection.chains, alike)
    return computed(
        reduced_in_batches(chains, lambda x, _: VariableState.for_estimates(x, None))
    )


@np.errstate(all="ignore")
def _with_gain(plain: xr.Dataset, controlled: xr.DataArray) -> xr.Dataset:
    """Replace the average and its error. `tau_int` stays that of the samples."""
    columns = results_of(expansion_of(controlled.transpose(*plain["average"].dims)))
    gain = (plain["std_error"].values / columns["std_error"]) ** 2
    columns |= {"average": columns["value"], "ess": plain["ess"].values * gain}
    replaced = {
        name: plain[name].copy(data=columns[name])
        for name in ("average", "std_error", "ess", "status", "n_required")
    }
    labelled = xr.Variable(plain["average"].dims, gain, attrs_of(variables.GAIN))
    return plain.assign({**replaced, "gain": labelled})
