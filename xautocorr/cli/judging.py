"""The command `check`, once or until the run passes."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import click

from xautocorr.cli import pipeline
from xautocorr.cli.jobs import Job
from xautocorr.formatting import printable
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import Discard
from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import AutocorrWarning
from xautocorr.readers import campaigns
from xautocorr.readers.choosing import dims_of
from xautocorr.readers.runs import Run
from xautocorr.readers.text.growing import GrowingTexts
from xautocorr.states.variable_state import VariableState, computed
from xautocorr.verdicts import causes, checking, samplers
from xautocorr.verdicts.findings import Verdict

States = dict[Key, VariableState]


def judged(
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
    causes.require_precision(precision)

    inputs["also"] = samplers.NAMES

    def judge(run: States, job: Job) -> Verdict:
        return checking.verdict_of(run, job.run.steps, precision, max_divergent)

    def job_of(run: Run) -> Job:
        chains = {*inputs["replica_dim"], *CHAIN_DIMS} - {run.steps}
        return Job(run, [str(d) for d in dims_of(run.nodes) if d in chains], discard)

    with pipeline.cluster(scheduler):
        if watch:
            return _watched(_Follower(inputs, job_of), judge, interval, patience)
        job = job_of(pipeline.opened(**inputs))
        with pipeline.progress("Checking"):
            return judge(_read(job), job)


def _read(job: Job, earlier: States | None = None) -> States:
    """The states that a verdict needs, which may resume `earlier` ones."""
    found: States = {}
    for path, node in job.run.nodes.items():
        options: Any = job.keywords(node)
        found |= checking.read(node, job.run.steps, options, path, earlier)
    return found


class _Follower:
    """It keeps the rows of texts, and the states of archives."""

    def __init__(self, inputs: Mapping[str, Any], job_of: Callable[[Run], Job]) -> None:
        self._inputs, self._job_of = inputs, job_of
        self._texts = GrowingTexts()
        self._states: States = {}
        self._seen: object = None

    def has_changed(self) -> bool:
        """Since the last call. Nothing is known of a URL, which may always have."""
        paths, before = self._inputs["paths"], self._seen
        self._seen = "not there"
        with contextlib.suppress(OSError):
            tops = [Path(top) for path in paths for top, _ in campaigns.matches(path)]
            stats = [file.stat() for top in tops for file in (top, *top.rglob("*"))]
            self._seen = hash(tuple((x.st_size, x.st_mtime_ns) for x in stats))
        return self._seen != before or any("://" in path for path in paths)

    def opened(self) -> Job:
        inputs = self._inputs
        return self._job_of(
            pipeline.opened(**inputs, quiet=True, open_text=self._texts)
        )

    def resumed(self, job: Job) -> States | None:
        """The states of an archive, for which only its new samples are read."""
        if job.discard == "auto" or not any(x.chunks for _, x in job.variables()):
            return None
        try:
            self._states = computed(_read(job, self._states))
        except ValueError:  # The archive was written anew.
            self._states = computed(_read(job))
        return self._states


def _watched(
    follower: _Follower,
    judge: Callable[[States, Job], Verdict],
    interval: float,
    patience: float,
) -> Verdict:
    """The first verdict that passes; or the last, once the files stay as they are."""
    last_change = monotonic()
    while True:
        if follower.has_changed():
            if found := _look(follower, judge):
                return found
            last_change = monotonic()
        elif monotonic() - last_change > patience:
            job = follower.opened()
            return judge(_read(job), job)
        sleep(interval)


def _look(
    follower: _Follower, judge: Callable[[States, Job], Verdict]
) -> Verdict | None:
    """The verdict so far, which goes to stderr if it fails."""
    try:
        # A line that is half written, for one, is no news here.
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            job = follower.opened()
            resumed = follower.resumed(job)
            run = resumed or _read(job)
    except (OSError, ValueError, KeyError) as error:
        # Files that are being written may not be readable yet.
        click.echo(f"xautocorr: waiting: {printable(error)}", err=True)
        return None
    found = judge(run, job)
    if found and resumed:  # Resuming would not notice that the start was rewritten.
        found = judge(_read(job), job)
    if not found:
        length, worst = max(own.length for own in run.values()), found.findings.iloc[0]
        click.echo(f"xautocorr: {length} steps: {worst.cause}; {worst.cure}", err=True)
    return found
