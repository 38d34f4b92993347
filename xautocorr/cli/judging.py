"""The command `check`, once or until the run passes."""

import warnings
from collections.abc import Callable
from time import monotonic, sleep
from typing import Any

import click

from xautocorr.cli import following, pipeline
from xautocorr.cli.jobs import Job
from xautocorr.formatting import printable
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import Discard
from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import AutocorrWarning
from xautocorr.readers.choosing import dims_of
from xautocorr.readers.runs import Run
from xautocorr.results.report import Reduced
from xautocorr.verdicts import causes, checking
from xautocorr.verdicts.findings import Verdict


def verdict(
    *,
    precision: causes.Precision,
    max_divergent: float,
    watch: bool,
    interval: float,
    patience: float,
    scheduler: str | None,
    discard: Discard,
    pool: bool,
    **inputs: Any,
) -> Verdict:
    """Chains are pooled with or without `pool`."""
    causes.check_precision(precision)

    def judge(run: dict[Key, Reduced]) -> Verdict:
        return checking.verdict_of(run, precision, max_divergent)

    def job_of(run: Run) -> Job:
        chains = {*inputs["replica_dim"], *CHAIN_DIMS} - {run.steps}
        return Job(run, [str(d) for d in dims_of(run.nodes) if d in chains], discard)

    with pipeline.cluster(scheduler):
        if watch:
            return _watched(
                following.Follower(inputs, job_of), judge, interval, patience
            )
        job = job_of(pipeline.opened(**inputs))
        with pipeline.progress("Checking"):
            return judge(following.read_whole(job))


def _watched(
    follower: following.Follower,
    judge: Callable[[dict[Key, Reduced]], Verdict],
    interval: float,
    patience: float,
) -> Verdict:
    """The first verdict that passes; or the last, once the files stay as they are."""
    found: Verdict | Exception = FileNotFoundError("no samples were written")
    last_change = monotonic()
    while True:
        if follower.has_changed():
            try:
                # A line that is half written, for one, is no news here.
                with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
                    run = follower.update()
            except (OSError, ValueError, KeyError) as error:
                found = error  # Files that are being written may not be readable yet.
                click.echo(f"xautocorr: waiting: {printable(error)}", err=True)
            else:
                if found := judge(run):
                    return found
                length, worst = (
                    max(own.length for own in run.values()),
                    found.findings.iloc[0],
                )
                click.echo(
                    f"xautocorr: {length} steps: {worst.cause}; {worst.cure}", err=True
                )
            last_change = monotonic()
        elif monotonic() - last_change > patience:
            if isinstance(found, Exception):
                raise found
            return found
        sleep(interval)
