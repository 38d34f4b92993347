"""A run with the choices that every analysis of it shares."""

import functools
import math
import operator
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import compute

from xautocorr.core.status import Status
from xautocorr.labels.analysis.averages import summary
from xautocorr.labels.analysis.equilibration import burn_in
from xautocorr.labels.analysis.jointly import warn_if_left_out
from xautocorr.labels.inputs.chain_labels import Discard
from xautocorr.labels.inputs.containers import Key, child_paths
from xautocorr.labels.inputs.warning import AutocorrWarning
from xautocorr.labels.results.advice import warn_if_flagged
from xautocorr.labels.results.dataframes import leaves
from xautocorr.labels.results.mode_results import with_modes
from xautocorr.labels.states.binning_table import BinningTable
from xautocorr.readers.runs import Run
from xautocorr.readers.series.replicas import CHAIN_DIMS
from xautocorr.readers.series.roles import weights_in

# ArviZ's groups that are not the posterior.
_BYPRODUCTS = (
    "sample_stats",
    "prior",
    "log_likelihood",
    "posterior_predictive",
    "warmup",
)

Analysis = Callable[..., Any]


def is_byproduct(name: str) -> bool:
    """Whether a variable is a sampler's record of itself, or derives from the model."""
    group, slash, _ = name.partition("/")
    stan = name.endswith("__") and name != "lp__"
    return stan or (bool(slash) and group.startswith(_BYPRODUCTS))


def computed(variables: Collection[xr.Variable]) -> list[xr.Variable]:
    """In one pass."""
    arrays = compute(*(variable.data for variable in variables))
    return [v.copy(data=array) for v, array in zip(variables, arrays, strict=True)]


class Job:
    """Its results name each variable by its path, as `leaves` does."""

    def __init__(self, run: Run, pooled: Sequence[str], discard: Discard) -> None:
        self.run, self.pooled, self.discard = run, pooled, discard

    def variables(self) -> Iterator[tuple[Key, xr.DataArray]]:
        for path, node in self.run.nodes.items():
            yield from ((Key(path, name), array) for name, array in node.items())

    def keywords(self, data: xr.Dataset | xr.DataArray) -> dict[str, Any]:
        """The keywords of `summary` for a group or a variable."""
        keywords = {
            "replica_dim": [dim for dim in self.pooled if dim in data.dims],
            "discard": self.discard,
        }
        arrays = (
            data.data_vars.variables
            if isinstance(data, xr.Dataset)
            else {data.name: data}
        )
        periods = {
            n: a.attrs["period"] for n, a in arrays.items() if "period" in a.attrs
        }
        return keywords | ({"period": periods} if periods else {})

    def analyse(self, function: Analysis, **options: Any) -> xr.DataTree:
        """The computed result of `summary`, or of a function that is called like it."""
        results = {}
        for path, node in self.run.nodes.items():
            tree = function(node, self.run.steps, **self.keywords(node) | options)
            for name, leaf in tree.children.items():
                results[f"{path.rstrip('/')}/{name}"] = leaf.to_dataset()
        tree = xr.DataTree.from_dict(results).compute()
        children = child_paths(dict(self.variables()))
        for key, array in self.variables():
            child = children[key]
            results[child] = self._bridged(
                tree[child].to_dataset(), array, function, options
            )
        return xr.DataTree.from_dict(results)

    def _bridged(
        self,
        result: xr.Dataset,
        array: xr.DataArray,
        function: Analysis,
        options: dict[str, Any],
    ) -> xr.Dataset:
        """Analyse series with gaps again, under equal weights, so that bins span them.

        Real weights do that anyway. The flag stays, since samples may not be missing by
        chance. A joint analysis has left such series out.
        """
        gapped = result["status"] & Status.GAPS.value > 0
        if not gapped.any() or weights_in(array.coords.to_dataset()):
            return result
        steps, keywords = self.run.steps, self.keywords(array) | options
        keywords.pop("joint", None)
        ones = np.broadcast_to(True, array.sizes[steps])
        other = function(array, steps, weights=ones, **keywords).compute()
        return result.assign(other.where(gapped, result[list(other)]))

    def could_be_joint(self, result: xr.DataTree) -> bool:
        """Whether a result is plain, and of samples without weights or angles."""
        arrays = [array for _, array in self.variables()]
        return (
            len(arrays) > 1
            and not any("left_out" in leaf for leaf in leaves(result).values())
            and not any(weights_in(array.coords.to_dataset()) for array in arrays)
            and not any("period" in array.attrs for array in arrays)
        )

    def apart(self) -> dict[Hashable, int]:
        """The dimensions of chains that are not pooled, with their sizes."""
        return {
            dim: size
            for node in self.run.nodes.values()
            for dim, size in node.sizes.items()
            if dim in CHAIN_DIMS
            and size > 1
            and dim not in (*self.pooled, self.run.steps)
        }

    def disagreeing(self) -> list[str]:
        """The variables in which the chains that are left apart disagree."""
        apart, statuses = self.apart(), {}
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            for key, array in self.variables():
                dims = [dim for dim in apart if dim in array.dims]
                if dims and not is_byproduct(key.path):
                    keywords = self.keywords(array)
                    keywords["replica_dim"] += dims
                    result = summary(array, self.run.steps, **keywords)
                    statuses[key.path] = result["status"].variable
        return [
            name
            for name, status in zip(statuses, computed(statuses.values()), strict=True)
            if (status & Status.REPLICAS_DISAGREE.value).any()
        ]

    def cuts(self) -> dict[str, xr.Variable]:
        """The samples that are dropped from each chain."""
        cuts = {}
        for key, array in self.variables():
            bare = xr.DataArray(array.variable)
            if self.discard == "auto":
                pooled = self.keywords(array)["replica_dim"]
                cuts[key.path] = burn_in(
                    bare, self.run.steps, replica_dim=pooled
                ).variable
            else:
                cuts[key.path] = xr.Variable((), self.discard)
        return dict(zip(cuts, computed(cuts.values()), strict=True))

    def clocks(self, result: xr.DataTree) -> dict[str, tuple[float, float, str]]:
        """The time of the first sample and between samples, with the file's units."""
        of_node, found = {}, {}
        results = leaves(result)
        for key, _ in self.variables():
            if "sample_spacing" in results[key.path].attrs:  # The steps are even.
                if key.node not in of_node:
                    of_node[key.node] = _clock(self.run.nodes[key.node], self.run.steps)
                if clock := of_node[key.node]:
                    found[key.path] = clock
        return found


class BinnedJob(Job):
    """The job of a file that has binning tables, and so no samples."""

    def __init__(self, tables: Mapping[str, BinningTable]) -> None:
        super().__init__(Run({}, None, ""), [], 0)
        self.tables = tables

    def analyse(self, function: Analysis, **options: Any) -> xr.DataTree:
        name = function.__name__.removesuffix("_and_modes")
        if not hasattr(BinningTable, name) or set(options) - {"method"}:
            raise ValueError("this needs samples, and the file has only sums over bins")
        paths = child_paths({Key("/", key): None for key in self.tables})
        results = {}
        for key, path in paths.items():
            table = self.tables[str(key.name)]
            result = getattr(table, name)(**options)
            if name != function.__name__ and options["method"] != "gls":
                result = with_modes(result, table.modes())
            results[path] = result.assign_attrs(variable=key.name)
        return xr.DataTree.from_dict(results)


def warn_of_flags(result: xr.DataTree) -> None:
    """One warning with the cures. Constant columns are usual, unless all are."""
    statuses = [
        functools.reduce(
            operator.or_, (x for k, x in leaf.items() if str(k).endswith("status"))
        )
        for leaf in leaves(result).values()
    ]
    constant = Status.CONSTANT.value
    if not all((status == constant).all() for status in statuses):
        statuses = [status.where(status != constant, 0) for status in statuses]
    warn_if_flagged(statuses, bridged=True)
    warn_if_left_out(
        {
            Key("/", name): leaf["left_out"] & (leaf["status"] != constant)
            for name, leaf in leaves(result).items()
            if "left_out" in leaf
        }
    )


def _clock(node: xr.Dataset, steps: Hashable) -> tuple[float, float, str] | None:
    """An even coordinate along the steps: one with units, or else the steps' own."""
    found = []
    for name, coord in node.coords.variables.items():
        if coord.dims != (steps,) or coord.dtype.kind not in "iuf" or coord.size < 2:
            continue
        label = str(coord.attrs.get("long_name", name)).lower()
        timed = "time" in label and label != "timestep"
        units = coord.attrs.get("units")
        if name != steps and not timed:
            continue
        first, middle, last = coord[[0, coord.size // 2, -1]].values.astype(float)
        spacing = (last - first) / (coord.size - 1)
        even = math.isclose(middle - first, spacing * (coord.size // 2), rel_tol=0.01)
        if even and spacing > 0 and "elapsed" not in label and (units or spacing != 1):
            words = str(units or ("time units" if timed else "steps"))
            found.append((not units, (float(first), float(spacing), words)))
    return min(found)[1] if found else None
