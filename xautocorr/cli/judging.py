"""Run the command `check`, once or until the run passes."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import click

from xautocorr.cli import pipeline
from xautocorr.cli.jobs import Job
from xautocorr.cli.kept_state import KeptState, OutdatedStateError
from xautocorr.formatting import printable
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import Discard
from xautocorr.inputs.warning import AutocorrWarning
from xautocorr.readers import campaigns
from xautocorr.readers.choosing import dims_of
from xautocorr.readers.runs import Run
from xautocorr.readers.text.growing import GrowingTexts
from xautocorr.verdicts import causes, checking, samplers
from xautocorr.verdicts.findings import Verdict

# A *look* reads the files as they are now. It returns their verdict, and the number of
# steps in their longest chain.
Look = Callable[[], tuple[Verdict, int]]


def judge_files(
    *,
    precision: causes.Precision,
    max_divergent: float,
    ranks: bool | None,
    watch: bool,
    interval: float,
    patience: float,
    scheduler: str | None,
    discard: Discard,
    pool: bool,
    state: str | None,
    **inputs: Any,
) -> Verdict:
    """Judge the files. Their chains are pooled whether or not `pool` is set."""
    causes.require_precision(precision)
    kept_state = KeptState(state)
    inputs["also"] = samplers.NAMES
    if watch:
        inputs |= {"quiet": True, "open_text": GrowingTexts()}

    def look(kept_state: KeptState = kept_state) -> tuple[Verdict, int]:
        run = _without_namesakes(pipeline.opened(**inputs), inputs["var"])
        chain_dims = {*inputs["replica_dim"], *CHAIN_DIMS} - {run.steps}
        job = Job(run, [str(d) for d in dims_of(run.nodes) if d in chain_dims], discard)
        with pipeline.progress("Checking"):
            selection = checking.for_a_verdict(job.selection)
            states = kept_state.updated(selection)
            verdict = checking.verdict_of(
                states, selection, precision, max_divergent, ranks
            )
        return verdict, max(variable.length for variable in states.values())

    def look_and_confirm() -> tuple[Verdict, int]:
        """Look at the files, and if the run passes, judge it again from all samples.

        Resuming from the previous look only spot-checks the old samples. With
        `--state`, the resumed verdict stands.
        """
        verdict, length = look()
        return look(KeptState()) if verdict and state is None else (verdict, length)

    with pipeline.cluster(scheduler):
        if watch:
            return _watch(inputs["paths"], look_and_confirm, interval, patience)
        return look()[0]


def _without_namesakes(run: Run, selected_names: Collection[str]) -> Run:
    """Drop unselected observables that merely share a name with a sampler's diagnostic.

    `check` opens the variables in `samplers.NAMES` even if `--var` does not select
    them. But an ordinary observable may have such a name too, and must not be judged
    unasked.
    """
    keys = pipeline.keys_of(run)
    unselected_keys = {
        key
        for key in keys
        if selected_names
        and key.name in samplers.NAMES
        and not {key.name, key.path} & {*selected_names}
    }
    return pipeline.without(run, unselected_keys - samplers.bookkeeping_among(keys))


def _watch(
    paths: Sequence[str], look: Look, interval: float, patience: float
) -> Verdict:
    """Return the first verdict that passes, or the last once the files stop growing."""
    last_change, fingerprint = monotonic(), None
    # A URL has no modification time to compare, so it is read every time.
    is_remote = any("://" in path for path in paths)
    while True:
        old_fingerprint, fingerprint = fingerprint, _fingerprint(paths)
        if fingerprint != old_fingerprint or is_remote:
            if verdict := _verdict_so_far(look):
                return verdict
            last_change = monotonic()
        elif monotonic() - last_change > patience:
            return look()[0]
        sleep(interval)


def _fingerprint(paths: Sequence[str]) -> object:
    """Return a value that changes whenever a file is written, added or removed."""
    with contextlib.suppress(OSError):
        roots = [Path(root) for path in paths for root, _ in campaigns.matches(path)]
        stats = [file.stat() for root in roots for file in (root, *root.rglob("*"))]
        return hash(tuple((x.st_size, x.st_mtime_ns) for x in stats))
    return "not there"


def _verdict_so_far(look: Look) -> Verdict | None:
    """Judge the files, or return None if they are unreadable. Failures go to stderr."""
    try:
        # Ignore warnings, such as of a half-written line, that are normal while files
        # grow.
        with warnings.catch_warnings(action="ignore", category=AutocorrWarning):
            verdict, length = look()
    except OutdatedStateError:
        raise
    except (OSError, ValueError, KeyError) as error:
        # Files that are being written may not be readable yet.
        click.echo(f"xautocorr: waiting: {printable(error)}", err=True)
        return None
    if not verdict:
        worst_finding = verdict.findings.iloc[0]
        click.echo(
            f"xautocorr: {length} steps: {worst_finding.cause}; {worst_finding.cure}",
            err=True,
        )
    return verdict
