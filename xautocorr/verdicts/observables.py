"""The variables of a run, with a name for each of their series and replicas."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.core.records import Records, Request
from xautocorr.engine.mapping import regrouped
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.results.report import SUMMARY, Reduced

# The coordinate that `open_run` gives the replicas that came from files.
_FILE = "file"
_SUMMARY = Request()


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
        shape = math.prod(meta.series_shape), meta.n_replicas
        flat = functools.partial(regrouped, order=meta.layout.order, shape=shape)
        name = "" if key.name is None else key.path
        labels = _labels(meta, meta.series_dims)
        names = np.array([f"{name}[{x}]" if x else name or "x" for x in labels], object)
        replicas = np.broadcast_to(np.array(_labels(meta, meta.pooled), object), shape)
        if _FILE in meta.coords:
            files = flat(meta.coords[_FILE].variable.set_dims(meta.sizes).values)
            named = [*map(_by_file, files, replicas)]
            replicas = np.array(named, object).reshape(shape)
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
