"""Analyse an opened run with the options that all parts of a command share.

A run is a tree of datasets. Each dataset is called a *group* or a *node*, and is known
by its path.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.analysis import rank_columns
from xautocorr.cli.kept_state import KeptState
from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.bookkeeping import CHAIN_DIMS, is_byproduct
from xautocorr.inputs.chain_labels import FILE, Discard
from xautocorr.inputs.containers import Key, gather_datasets, items_of
from xautocorr.inputs.options import ANY_AVERAGING
from xautocorr.inputs.selection import Selection, select
from xautocorr.inputs.warning import option
from xautocorr.joint.jointly import JOINTLY, joint_results, warn_if_left_out
from xautocorr.joint.suggestion import suggests_joint
from xautocorr.readers.runs import Run
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.dataframes import computed_together
from xautocorr.solvers.control_variates import OF_CONTROLS
from xautocorr.states.binning_table import BinningTable
from xautocorr.states.report import SUMMARY, Report, publish_in_batches
from xautocorr.states.state import reported
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status

Results = dict[Key, xr.Dataset]


def as_tree(results: Results) -> xr.DataTree:
    tree: xr.DataTree = gather_datasets("DataTree", results)
    return tree


def by_path(results: Results) -> dict[str, xr.Dataset]:
    return {key.path: result for key, result in results.items()}


@dataclass
class Job:
    """A run, or the binning tables of a file, with the options that all calls share."""

    run: Run
    pooled: Sequence[str] = ()
    discard: Discard = 0
    tables: Mapping[str, BinningTable] = field(default_factory=dict)
    kept_state: KeptState = field(default_factory=KeptState)
    _joint_cuts: dict[str, xr.Variable] = field(default_factory=dict)

    def variables(self) -> Iterator[tuple[Key, xr.DataArray]]:
        for path, node in self.run.nodes.items():
            yield from ((Key(path, name), array) for name, array in items_of(node))

    def keywords(self, node: xr.Dataset) -> dict[str, Any]:
        """Return the keywords of `summary` for one group of the run."""
        pooled = [dim for dim in self.pooled if dim in node.dims]
        return {"replica_dim": pooled, "discard": self.discard}

    @functools.cached_property
    def selection(self) -> Selection:
        """Select the chains of all groups."""
        groups = {}
        for path, node in self.run.nodes.items():
            options: Any = self.keywords(node)
            groups[path] = select(
                node, self.run.steps, options, "summary", ANY_AVERAGING
            )
        return Selection.of_groups(groups)

    @functools.cached_property
    def states(self) -> dict[Key, VariableState]:
        """Reduce every variable to its state, in one pass over all groups."""
        return self.kept_state.updated(self.selection) if self.run.nodes else {}

    def report(self, report: Report) -> Results:
        """Return the results of each variable, from its state or its binning table."""
        results = {
            Key("/", name): reported(x, report) for name, x in self.tables.items()
        }
        for key, variable in self.states.items():
            report.require_possible(key, variable.meta)
        results |= publish_in_batches(report.shown, self.states, report.of)
        for key, result in results.items():
            result.attrs["variable"] = str(key.name)
        return results

    def absent_runs(self) -> pd.Index | None:
        """Return the labels of the series that no file fills, or None if not known.

        Runs that are opened with `--by` lie on a grid of parameters, which may have
        holes.
        """
        for node in self.run.nodes.values():
            if FILE in node.coords and set(node[FILE].dims) - set(self.pooled):
                pooled = [dim for dim in self.pooled if dim in node[FILE].dims]
                is_absent = node[FILE].isnull().all(pooled).to_series()
                return is_absent.index[is_absent]
        return None

    def with_rank_columns(
        self, results: Results, probabilities: Floats, ranks: bool
    ) -> Results:
        """Add the columns of `summary(quantiles=, ranks=)`, computed together."""
        cuts = {
            key: self._joint_cuts[key.path]
            for key in results
            if key.path in self._joint_cuts
        }
        chains = self.selection.chains
        return computed_together(
            rank_columns.with_rank_columns(results, chains, probabilities, ranks, cuts)
        )

    def joint_summary(self, joint_dim: str | None) -> Results:
        """Summarise each group jointly, along the dimension `joint_dim` if it is given.

        Timings and a sampler's auxiliary output get a plain summary instead, unless
        their group has nothing else.
        """
        results: Results = {}
        cuts: dict[str, xr.Variable] = {}
        byproduct_nodes = {}
        for path, node in self.run.nodes.items():
            names = [name for name in node if not is_byproduct(Key(path, name).path)]
            joint_node = node[names or list(node)]
            if len(joint_node) < len(node):
                byproduct_nodes[path] = node.drop_vars(names)
            options: Any = self.keywords(joint_node)
            selection = select(
                joint_node, self.run.steps, options, option("joint"), JOINTLY
            )
            node_results, node_cuts = joint_results(
                selection, joint_dim or self._joint_argument(joint_node)
            )
            results |= {Key(path, key.name): x for key, x in node_results.items()}
            cuts |= {Key(path, key.name).path: x for key, x in node_cuts.items()}
        all_computed: dict[Any, Any] = computed_together({**results, **cuts})
        byproduct_job = replace(
            self, run=self.run._replace(nodes=byproduct_nodes), kept_state=KeptState()
        )
        for key, result in byproduct_job.report(SUMMARY).items():
            all_false = xr.zeros_like(result["status"], bool)
            all_computed[key] = result.assign(
                {"left_out": ~all_false} | ({"sets_cut": all_false} if cuts else {})
            )
        if cuts:
            self._joint_cuts = byproduct_job.cuts() | {
                path: all_computed[path] for path in cuts
            }
        return {key: all_computed[key] for key, _ in self.variables()}

    def _joint_argument(self, node: xr.Dataset) -> Hashable:
        """Return the `joint` argument for a group: True, or a dimension.

        It is a dimension if the group has only one variable, and only one dimension
        longer than 1 besides those of the steps and the chains.
        """
        step_and_chain_dims = (self.run.steps, *self.pooled, *CHAIN_DIMS)
        free_dims = [
            dim
            for dim, n in node.sizes.items()
            if dim not in step_and_chain_dims and n > 1
        ]
        return free_dims[0] if len(node) == len(free_dims) == 1 else True

    def suggests_joint(self, results: Results) -> bool:
        """Return whether the results of a plain summary call for a joint analysis."""
        is_joint = any("left_out" in result for result in results.values())
        return not is_joint and suggests_joint(
            {key: x for key, x in results.items() if not is_byproduct(key.path)}
        )

    def unpooled_chain_sizes(self) -> dict[Hashable, int]:
        """Return the dimensions of chains that are not pooled, with their sizes."""
        return {
            dim: size
            for node in self.run.nodes.values()
            for dim, size in node.sizes.items()
            if dim in CHAIN_DIMS
            and size > 1
            and dim not in (*self.pooled, self.run.steps)
        }

    def disagreeing_variables(self) -> list[str]:
        """List the variables that would get `REPLICAS_DISAGREE` under `--pool`."""
        unpooled_sizes, names = self.unpooled_chain_sizes(), []
        for key, variable in self.states.items() if unpooled_sizes else ():
            meta = variable.meta
            dims = [dim for dim in unpooled_sizes if dim in meta.dims]
            if dims and not is_byproduct(key.path):
                pooled = replace(
                    variable, meta=replace(meta, pooled=(*meta.pooled, *dims))
                )
                status = SUMMARY.of(pooled).columns["status"]
                names += [key.path] * bool(
                    (status & Status.REPLICAS_DISAGREE.value).any()
                )
        return names

    def cuts(self) -> dict[str, xr.Variable]:
        """Return the number of samples dropped from each chain of each variable."""
        if self.discard != "auto":
            return {
                key.path: xr.Variable((), self.discard) for key, _ in self.variables()
            }
        return self._joint_cuts or {
            key.path: xr.Variable(variable.meta.dims, variable.cuts())
            for key, variable in self.states.items()
        }

    def clocks(
        self, results: Mapping[str, xr.Dataset]
    ) -> dict[str, tuple[float, float, str]]:
        """Return each variable's first time, spacing of samples, and unit of time."""
        clock_by_node, clocks = {}, {}
        for key, _ in self.variables():
            if "sample_spacing" in results[key.path].attrs:  # The steps are even.
                if key.node not in clock_by_node:
                    clock_by_node[key.node] = _clock(
                        self.run.nodes[key.node], self.run.steps
                    )
                if clock := clock_by_node[key.node]:
                    clocks[key.path] = clock
        return clocks


def warn_of_flags(results: Results, job: Job) -> None:
    """Give one warning with the cures of all flags.

    Files often have constant columns, so the flag `CONSTANT` is reported only if every
    series has it.
    """
    statuses = [rank_columns.overall_status(x).values for x in results.values()]
    cures = rank_columns.cures_for(results.values())
    if any("gain" in result.variables for result in results.values()):
        cures |= OF_CONTROLS
    constant = Status.CONSTANT.value
    if not all((status == constant).all() for status in statuses):
        statuses = [np.where(status == constant, 0, status) for status in statuses]
    warn_if_flagged(statuses, job.selection.metas if job.run.nodes else (), cures)
    warn_if_left_out(
        {
            key.path: (leaf["left_out"], leaf["status"])
            for key, leaf in results.items()
            if "left_out" in leaf.data_vars and not is_byproduct(key.path)
        }
    )


def _clock(node: xr.Dataset, steps: Hashable) -> tuple[float, float, str] | None:
    """Return the start, spacing and units of the time along the steps, or None.

    The candidates are the coordinate of the steps, and coordinates that are named like
    a time, except the elapsed wall-clock time. A candidate must be evenly spaced, and
    must have units or a spacing other than 1. One with units is preferred.
    """
    candidates = []
    for name, coord in node.coords.variables.items():
        if coord.dims != (steps,) or coord.dtype.kind not in "iuf" or coord.size < 2:
            continue
        label = str(coord.attrs.get("long_name", name)).lower()
        is_time = "time" in label and label != "timestep"
        units = coord.attrs.get("units")
        if name != steps and not is_time:
            continue
        first, middle, last = coord[[0, coord.size // 2, -1]].values.astype(float)
        spacing = (last - first) / (coord.size - 1)
        is_even = math.isclose(
            middle - first, spacing * (coord.size // 2), rel_tol=0.01
        )
        if (
            is_even
            and spacing > 0
            and "elapsed" not in label
            and (units or spacing != 1)
        ):
            unit_name = str(units or ("time units" if is_time else "steps"))
            candidates.append((not units, (float(first), float(spacing), unit_name)))
    return min(candidates)[1] if candidates else None
