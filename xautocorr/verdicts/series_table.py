"""All the series of a run as rows of one table, from the states of their chains."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import MIN_ESS
from xautocorr.core.records import Records, Request
from xautocorr.core.status import Status
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.results.report import SUMMARY, Reduced

# The coordinate that `open_run` gives the replicas that came from files.
_FILE = "file"
# Chance does not make a squared error this many times that of so many bins.
_RISE, _MANY_BINS = 12.0, 100
# With this many replicas each is also tested by itself. Then the chance that a
# healthy run fails so, and a margin for averages that are not quite Gaussian.
_MANY_REPLICAS, _FALSE_STRAY, _SKEW = 8, 1e-3, 1.15
_SUMMARY = Request()
_COLUMNS = ("average", "std_error", "variance", "n_samples", "tau_int", "n_required")


class Observable(NamedTuple):
    """One variable, with its arrays as (series, replica, ...) in memory."""

    key: Key
    reduced: Reduced
    names: np.ndarray[Any, Any]
    """(series,)"""
    replicas: np.ndarray[Any, Any]
    """(series, replica) Their names."""

    @classmethod
    def of(cls, key: Key, reduced: Reduced) -> "Observable":
        """Without the holes in the grid of a campaign, for which there is no file."""
        meta = reduced.meta
        order, shape = (
            meta.layout.order,
            (math.prod(meta.series_shape), meta.n_replicas),
        )

        def flat(x: Any) -> Any:
            x = x.transpose(*order, *range(len(order), x.ndim))
            return x.reshape(shape + x.shape[len(order) :])

        name = "" if key.name is None else key.path
        labels = _labels(meta, meta.series_dims)
        names = np.array([f"{name}[{x}]" if x else name or "x" for x in labels], object)
        replicas = np.broadcast_to(np.array(_labels(meta, meta.pooled), object), shape)
        if _FILE in meta.coords:
            files = flat(meta.coords[_FILE].variable.set_dims(meta.sizes).values)
            replicas = np.array([*map(_by_file, files, replicas)], object).reshape(
                shape
            )
        own = reduced._replace(
            states=flat(reduced.states),
            evidence={k: flat(x) for k, x in reduced.evidence.items()},
        )
        return cls(key, own, names, replicas).some(pd.notna(replicas).any(1))

    def some(self, series: Any, replicas: Any = slice(None)) -> "Observable":
        def part(x: Any) -> Any:
            return x[series][:, replicas]

        evidence = {k: part(x) for k, x in self.reduced.evidence.items()}
        own = self.reduced._replace(states=part(self.reduced.states), evidence=evidence)
        return Observable(self.key, own, self.names[series], part(self.replicas))

    def without(self, replica: str) -> list["Observable"]:
        """The series that lack this replica, and the others with it left out."""
        gone = self.replicas == replica
        return [self.some(~gone.any(1)), self.some(gone.any(1), ~gone.any(0))]

    def results(self, request: Request = _SUMMARY, pooled: bool = True) -> Records:
        """Those of each series, or of each of its replicas."""
        sizes: dict[Hashable, int] = {"series": len(self.names)}
        sizes["replica"] = self.replicas.shape[1]
        meta = Meta(sizes, xr.Dataset(), pooled=("replica",) * pooled)
        own = self.reduced._replace(meta=replace(meta, skipna=self.reduced.meta.skipna))
        if not (pooled and request.summary and sizes["replica"] > 1):
            own = own._replace(evidence={})
        report = SUMMARY._replace(request=request)
        return np.asarray(report.of_reduced(own).columns)


def series_table(variables: Sequence[Observable]) -> pd.DataFrame:
    """A row for each series, with its `summary`.

    `variable`, `path` and `index` say where it is. `certain` has those of its flags
    that chance does not explain in one series among so many.
    """
    n_series = sum(len(variable.names) for variable in variables)
    parts: list[Mapping[str, Any]] = []
    for k, variable in enumerate(variables):
        found, index = variable.results(), np.arange(len(variable.names))
        stray = Status.REPLICAS_DISAGREE.value * _has_stray(variable, found, n_series)
        certain = found["status"].copy()
        if (doubtful := certain & ~Status.CONSTANT.value > 0).any():
            some = variable.some(doubtful)
            strict = some.results(Request(among=n_series))["status"]
            certain[doubtful] &= np.where(_is_slow(some, found[doubtful]), -1, strict)
        own = {"variable": k + 0 * index, "index": index, "name": variable.names}
        own["path"] = np.full(len(index), variable.key.path, object)
        own["missing"] = _missing(variable, found)
        flags = {"status": found["status"] | stray, "certain": certain | stray}
        parts.append(own | {name: found[name] for name in _COLUMNS} | flags)
    return pd.DataFrame(
        {k: np.concatenate([own[k] for own in parts]) for k in parts[0]}
    )


def _missing(variable: Observable, summary: Records) -> Floats:
    """The share of each series that is NaN. A weight of zero would look the same."""
    own = variable.reduced
    room = pd.notna(variable.replicas).sum(1) * own.length
    cut = summary["n_discarded"] - own.skipped * variable.replicas.shape[1]
    used = (summary["n_samples"] + cut) / np.maximum(room, 1)
    return np.asarray((1 - used) * own.is_plain)


@np.errstate(all="ignore")
def _is_slow(variable: Observable, summary: Records) -> Booleans:
    """Whether the error bar is far wider than short bins say, whatever the cause.

    The fit takes a trend for a slow mode, which then hides it from the stricter tests.
    """
    curve = variable.results(Request(summary=False, binning=True))
    short = curve["n_bins"] >= _MANY_BINS
    plateau = np.max(curve["tau_naive"], 1, where=short, initial=0.0)
    return np.asarray(summary["n_samples"] / summary["ess"] > _RISE * plateau)


@np.errstate(all="ignore")
def _has_stray(variable: Observable, summary: Records, among: int) -> Booleans:
    """Whether one of many replicas is far off. It hardly adds to their scatter."""
    n_replicas = variable.replicas.shape[1]
    if n_replicas < _MANY_REPLICAS:
        return np.zeros(len(summary), bool)
    each, whole = variable.results(pooled=False), summary[:, None]
    error = whole["std_error"] * np.sqrt(whole["n_samples"] / each["n_samples"])
    limit = -_SKEW * special.ndtri(_FALSE_STRAY / (2 * among * n_replicas))
    is_long = each["n_samples"] > MIN_ESS * whole["tau_int"]
    far = np.abs(each["average"] - whole["average"]) > limit * error
    return np.asarray((far & is_long & (error > 0)).any(1))


def _by_file(files: Sequence[Any], labels: Sequence[str]) -> list[Any]:
    """The names of one series' replicas. Those that share a file need their labels."""
    shared = Counter(files)
    return [
        f"{file} ({label})" if pd.notna(file) and shared[file] > 1 else file
        for file, label in zip(files, labels, strict=True)
    ]


def _labels(meta: Meta, dims: Sequence[Hashable]) -> list[str]:
    each = (
        [f"{dim}={x}" for x in meta.coords.indexes.get(dim, range(meta.sizes[dim]))]
        for dim in dims
    )
    return [", ".join(labels) for labels in itertools.product(*each)]
