"""A run that is still being written."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from xautocorr.cli import pipeline
from xautocorr.cli.jobs import Job
from xautocorr.inputs.containers import Key
from xautocorr.inputs.weighting import declared_weights
from xautocorr.readers import campaigns
from xautocorr.readers.runs import Run
from xautocorr.readers.text.growing import GrowingTexts
from xautocorr.results.report import Reduced
from xautocorr.storage.from_samples import state
from xautocorr.storage.state import State, reduced_of
from xautocorr.verdicts import checking


def read_whole(job: Job) -> dict[Key, Reduced]:
    """What a verdict needs of a job's samples."""
    found: dict[Key, Reduced] = {}
    for path, node in job.run.nodes.items():
        options: Any = job.keywords(node)
        found |= checking.read(node, job.run.steps, options, path)
    return found


class Follower:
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

    def update(self) -> dict[Key, Reduced]:
        """As `read_whole`."""
        run = pipeline.opened(**self._inputs, quiet=True, open_text=self._texts)
        job, arrays = (
            self._job_of(run),
            [x for node in run.nodes.values() for x in node.values()],
        )
        has_state = not any(declared_weights(x) or "period" in x.attrs for x in arrays)
        if job.discard == "auto" or not has_state or not any(x.chunks for x in arrays):
            return read_whole(job)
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
