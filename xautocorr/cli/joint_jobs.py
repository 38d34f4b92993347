"""The job of `--joint`."""

import warnings
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xautocorr.analysis.averages import summary
from xautocorr.analysis.jointly import joint_results
from xautocorr.cli.jobs import Analysis, Job, Results, has_gaps
from xautocorr.core.status import Status
from xautocorr.core.weighted_records import restate
from xautocorr.inputs.bookkeeping import CHAIN_DIMS, is_byproduct
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import select
from xautocorr.inputs.warning import AutocorrWarning, option
from xautocorr.results.dataframes import computed_together


class JointJob(Job):
    """After `summaries`, any other analysis takes the samples that those describe."""

    def __init__(self, job: Job, between: str | None) -> None:
        super().__init__(job.run, job.pooled, job.discard)
        self.between = between
        self._cuts: dict[str, xr.Variable] = {}

    def summaries(self) -> Results:
        """By-products take no part, unless their group has nothing else."""
        arrays = dict(self.variables())
        mixed = {key.node for key in arrays if not is_byproduct(key.path)}
        aside = {
            k: a for k, a in arrays.items() if k.node in mixed and is_byproduct(k.path)
        }
        joined = {key: array for key, array in arrays.items() if key not in aside}
        results, cuts = self._joined(self.on(joined))
        self._cuts = self.on(aside).cuts() | cuts
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            results |= self._bridged(results)
        for key, result in self.on(aside).results(summary).items():
            no = xr.zeros_like(result["status"], bool)
            more = {"sets_cut": no} if self.discard == "auto" else {}
            results[key] = result.assign({"left_out": ~no} | more)
        return {key: results[key] for key in arrays}

    def results(self, function: Analysis, **options: Any) -> Results:
        arrays = {key: self._after_cut(key, array) for key, array in self.variables()}
        return self._without_search(arrays).results(function, **options)

    def cuts(self) -> dict[str, xr.Variable]:
        return self._cuts

    def suggests_joint(self, result: xr.DataTree) -> bool:
        return False

    def _joined(self, job: Job) -> tuple[Results, dict[str, xr.Variable]]:
        """The joint results of a job's variables, and the cuts of their chains."""
        results, cuts = {}, {}
        for path, node in job.run.nodes.items():
            options: Any = job.keywords(node)
            selection = select(node, job.run.steps, options, option("joint"), ["joint"])
            found, begin = joint_results(selection, self._along(node))
            for key, result in found.items():
                results[Key(path, key.name)] = result
                fixed = xr.Variable((), job.discard)
                cuts[Key(path, key.name).path] = begin.get(key, fixed)
        both: dict[Any, Any] = {**results, **cuts}
        done = computed_together(both)
        return {key: done[key] for key in results}, {path: done[path] for path in cuts}

    def _along(self, node: xr.Dataset) -> Hashable:
        """A lone variable has its observables along the one dimension that is left."""
        known = (self.run.steps, *self.pooled, *CHAIN_DIMS)
        free = [dim for dim, n in node.sizes.items() if dim not in known and n > 1]
        return self.between or (free[0] if len(node) == len(free) == 1 else True)

    def _bridged(self, results: Results) -> Results:
        """Better results for series with gaps, which bins then span.

        Those that were left out get equal weights. That comes to the same as putting
        the average into the gaps, which is how the others stay in the joint analysis.
        """
        nodes = {key.node for key, result in results.items() if has_gaps(result).any()}
        arrays = {
            key: self._after_cut(key, array)
            for key, array in self.variables()
            if key.node in nodes and key in results
        }
        apart = {k: has_gaps(results[k]) & results[k]["left_out"] for k in arrays}
        joined = {k: has_gaps(results[k]) & ~apart[k] for k in arrays}
        job = self._without_search({k: a for k, a in arrays.items() if apart[k].any()})
        weighted = job.computed(summary, bridge=True)

        nodes = {key.node for key in arrays if joined[key].any()}
        filled = {
            k: self._filled(a, results[k]) for k, a in arrays.items() if k.node in nodes
        }
        again = self._joined(self._without_search(filled))[0]
        again = {key: _unfilled(other, results[key]) for key, other in again.items()}

        better: Results = {}
        for where, found in [(apart, weighted), (joined, again)]:
            for key, other in found.items():
                old = better.get(key, results[key])
                other = other.drop_vars("n_discarded")
                better[key] = old.assign(other.where(where[key], old[list(other)]))
        return better

    def _without_search(self, arrays: dict[Key, xr.DataArray]) -> Job:
        job = self.on(arrays)
        job.discard = 0 if self.discard == "auto" else self.discard
        return job

    def _positions(self, array: xr.DataArray) -> xr.Variable:
        steps = self.run.steps
        length, chunks = array.sizes[steps], array.variable.chunksizes.get(steps)
        at = da.arange(length, chunks=(chunks,)) if chunks else np.arange(length)
        return xr.Variable((steps,), at)

    def _after_cut(self, key: Key, array: xr.DataArray) -> xr.DataArray:
        """The samples, with NaN before each chain's cut."""
        if not self._cuts[key.path].any():
            return array
        kept = self._positions(array) >= self._cuts[key.path]
        return array.astype(float).where(kept)

    def _filled(self, array: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
        """The samples with their average in each gap. Those left out are all NaN."""
        steps, at = self.run.steps, self._positions(array)
        samples = array.variable.astype(float)
        ends = {
            "first": at.where(samples.notnull(), array.sizes[steps]).min(steps),
            "last": at.where(samples.notnull(), -1).max(steps),
        }
        first, last = computed_together(ends).values()
        kept = samples.notnull() | (at < first) | (at > last)
        samples = samples.where(kept, result["average"].variable)
        samples = samples.where(~result["left_out"].variable)
        return array.copy(data=samples.transpose(*array.dims).data)


def _unfilled(filled: xr.Dataset, own: xr.Dataset) -> xr.Dataset:
    """The results of the valid samples, whose error the filling has diluted."""
    filled = filled.copy(deep=True)
    dilution = filled["n_samples"] / own["n_samples"].clip(min=1)
    filled["std_error"] *= dilution
    filled["variance"] *= dilution**2
    gaps = own["status"] & Status.GAPS.value
    columns = {str(name): x.values for name, x in filled.items()}
    kept = {name: own[name].values for name in ("average", "variance", "n_samples")}
    with np.errstate(all="ignore"):
        restate(columns, **kept, status=gaps.values)
    return filled
