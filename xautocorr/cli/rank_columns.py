"""The columns that `--quantiles` and `--ranks` add to a summary."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xautocorr.cli.jobs import BinnedJob, Job
from xautocorr.core.status import Status
from xautocorr.labels.analysis.quantiles import quantile, rank_diagnostics
from xautocorr.labels.inputs.containers import child_paths
from xautocorr.readers.series.roles import weights_in


def check(job: Job, ranks: bool) -> None:
    """Refuse what has no ranks, before any work."""
    if isinstance(job, BinnedJob):
        raise ValueError("quantiles and ranks need samples, not sums over bins")
    for key, array in job.variables():
        if "period" in job.keywords(array):
            raise ValueError(
                f"{key} is an angle, and so has no order; choose others with --var, or "
                "pass --period none"
            )
        if ranks and weights_in(array.coords.to_dataset()):
            raise ValueError("--ranks cannot honour weights; --quantiles can")


def add(job: Job, result: xr.DataTree, levels: Sequence[float], ranks: bool) -> None:
    """Each has its own status, since a median can be sound where the average is not."""
    children = child_paths(dict(job.variables()))
    for key, array in job.variables():
        own, steps = result[children[key]].to_dataset(), job.run.steps
        keywords = job.keywords(array)
        columns: dict[Hashable, Any] = {}
        if levels:
            bridge: dict[str, Any] = {}
            gapped = (own["status"] & Status.GAPS.value).any()
            if gapped and not weights_in(array.coords.to_dataset()):
                bridge["weights"] = np.broadcast_to(True, array.sizes[steps])
            found = quantile(array, levels, steps, **keywords | bridge).compute()
            for k, level in enumerate(levels):
                one = found.isel(quantile=k, drop=True)
                columns[f"q{level}"] = one["value"]
                columns[f"q{level}_error"] = one["std_error"]
                columns[f"q{level}_status"] = one["status"]
        if ranks:
            found = rank_diagnostics(array, steps, **keywords).compute()
            columns |= found.rename(status="ranks_status").data_vars
        result[children[key]] = own.assign(columns)
