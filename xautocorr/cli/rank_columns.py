"""The columns that `--quantiles` and `--ranks` add to a summary."""

from collections.abc import Sequence

from xautocorr.analysis.quantiles import quantile, rank_diagnostics
from xautocorr.cli.jobs import Job, Results
from xautocorr.inputs.weighting import weighing_coords


def check(job: Job, ranks: bool) -> None:
    """Refuse what has no ranks, before any work."""
    for key, array in job.variables():
        if "period" in array.attrs:
            raise ValueError(
                f"{key} is an angle, and so has no order; choose others with --var, or "
                "pass --period none"
            )
        if ranks and weighing_coords(array, ["weights"]):
            raise ValueError("--ranks cannot honour weights; --quantiles can")


def add(job: Job, results: Results, levels: Sequence[float], ranks: bool) -> None:
    """Each has its own status, since a median can be sound where the average is not."""
    if levels:
        for key, found in job.call(quantile, q=levels).items():
            for k, level in enumerate(levels):
                one = found.isel(quantile=k, drop=True)
                results[key][f"q{level}"] = one["value"]
                results[key][f"q{level}_error"] = one["std_error"]
                results[key][f"q{level}_status"] = one["status"]
    if ranks:
        for key, found in job.call(rank_diagnostics).items():
            results[key].update(found.rename(status="ranks_status"))
