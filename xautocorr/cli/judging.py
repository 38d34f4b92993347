"""The command `check`, once or until the run passes."""

import contextlib
import functools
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
from xautocorr.results.report import Reduced
from xautocorr.storage.from_samples import state
from xautocorr.storage.state import State, reduced_of
from xautocorr.verdicts import causes, checking, samplers
from xautocorr.verdicts.findings import Verdict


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

    def judge(run: dict[Key, Reduced], job: Job) -> Verdict:
        return checking.verdict_of(run, job.run.steps, precision, max_divergent)

    def job_of(run: Run) -> Job:
        chains = {*inputs["replica_dim"], *CHAIN_DIMS} - {run.steps}
        return Job(run, [str(d) for d in dims_of(run.nodes) if d in chains], discard)

    with pipeline.cluster(scheduler):
        if watch:
            return _watched(_Follower(inputs, job_of), judge, interval, patience)
        job = job_of(pipeline.opened(**inputs))
        with pipeline.progress("Checking"):
            return judge(_read_whole(job), job)


def _read_whole(job: Job) -> dict[Key, Reduced]:
    """What a verdict needs of a job's samples."""
    found: dict[Key, Reduced] = {}
    for path, node in job.run.nodes.items():
        options: Any = job.keywords(node)
        found |= checking.read(node, job.run.steps, options, path)
    return found


class _Follower:
    """It keeps the rows of texts, and the states of archives."""

    def __init__(self, inputs: Mapping[str, Any], job_of: Callable[[Run], Job]) -> None:
        self._inputs, self._job_of = inputs, job_of
        self._texts = GrowingTexts()
        self._states: dict[str, State[Any]] = {}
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

    def resumed(self, job: Job) -> dict[Key, Reduced] | None:
        """Nearly `_read_whole`, from the states of an archive that can have them."""
        run, is_lazy = job.run, any(array.chunks for _, array in job.variables())
        if job.discard == "auto" or not job.is_plain() or not is_lazy:
            return None
        found: dict[Key, Reduced] = {}
        for path, node in run.nodes.items():
            call = functools.partial(state, node, run.steps, **job.keywords(node))
            try:
                new = call(resume=self._states.get(path)).compute()
            except ValueError:  # The archive was written anew.
                new = call().compute()
            self._states[path] = new
            found |= {Key(path, key.name): x for key, x in reduced_of(new).items()}
        return found


def _watched(
    follower: _Follower,
    judge: Callable[[dict[Key, Reduced], Job], Verdict],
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
            return judge(_read_whole(job), job)
        sleep(interval)


def _look(
    follower: _Follower, judge: Callable[[dict[Key, Reduced], Job], Verdict]
) -> Verdict | None:
    """The verdict so far, which goes to stderr if it fails."""
    try:
        # A line that is half written, for one, is no news here.
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            job = follower.opened()
            resumed = follower.resumed(job)
            run = resumed or _read_whole(job)
    except (OSError, ValueError, KeyError) as error:
        # Files that are being written may not be readable yet.
        click.echo(f"xautocorr: waiting: {printable(error)}", err=True)
        return None
    found = judge(run, job)
    if found and resumed:  # States do not show that replicas are correlated.
        found = judge(_read_whole(job), job)
    if not found:
        length, worst = max(own.length for own in run.values()), found.findings.iloc[0]
        click.echo(f"xautocorr: {length} steps: {worst.cause}; {worst.cure}", err=True)
    return found
