"""Hold a verdict, and present it as text, HTML, a table or JSON."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from xautocorr.formatting import listed, printable
from xautocorr.status import Status

# The text of a finding names at most this many series.
_MAX_NAMED_SERIES = 4
# It is wrapped at this many characters.
_LINE_WIDTH = 88


class Finding(NamedTuple):
    """One problem of a run, or a note on it, with its cure and the series concerned."""

    cause: str
    """The name of a `Status` flag, or ODD_ONE_OUT, RANKS, PRECISION, TREE_DEPTH,
    PADDING or CHANCE."""
    fails: bool
    """Whether it fails the run. If not, it is only a note."""
    text: str
    cure: str
    series: list[str]
    longer: float = 1.0
    """The factor by which the run must be longer to cure the problem."""


class Verdict:
    """Whether a run can be published, and if not, what to do. `check` makes it.

    It is true if the run passes. Print it, or show it in a notebook.
    """

    def __init__(self, findings: Sequence[Finding], n_series: int) -> None:
        self._findings = sorted(findings, key=lambda finding: not finding.fails)
        self._n_series = n_series

    def __bool__(self) -> bool:
        return not any(finding.fails for finding in self._findings)

    @property
    def findings(self) -> pd.DataFrame:
        """A table with a row for each cause, the worst first.

        The columns are `cause`, whether it `fails` the run, its `text` and `cure`, the
        `series` that it concerns, and how many times `longer` a run would cure it.
        """
        return pd.DataFrame(self._findings, columns=Finding._fields)

    @property
    def status(self) -> Status:
        """The flags that fail the run."""
        flags = {
            **Status.__members__,
            "ODD_ONE_OUT": Status.REPLICAS_DISAGREE,
            "RANKS": Status.TOO_SHORT,
        }
        return Status(sum({flags.get(f.cause, 0) for f in self._findings if f.fails}))

    @property
    def longer(self) -> float:
        """How many times as long the run must be, at least; 1 if it is long enough."""
        return max((f.longer for f in self._findings if f.fails), default=1.0)

    def to_dict(self) -> dict[str, Any]:
        """Return the whole verdict as a dictionary that can be written as JSON."""
        return {
            "passed": bool(self),
            "n_series": self._n_series,
            "status": int(self.status),
            "longer": self.longer,
            "findings": [finding._asdict() for finding in self._findings],
        }

    def __repr__(self) -> str:
        lines = [self._headline()]
        for cause, text in map(_label_and_text, self._findings):
            lines += textwrap.wrap(
                printable(f"{cause}: {text}"),
                _LINE_WIDTH,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><b>{cause}</b>: {html.escape(text)}</li>"
            for cause, text in map(_label_and_text, self._findings)
        )
        # Jupyter would take dollar signs in a name for mathematics.
        body = f"<p><b>{self._headline()}</b></p><ul>{items}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _headline(self) -> str:
        outcome = "passes" if self else "fails"
        return f"The run {outcome} ({self._n_series} series judged)."


def _label_and_text(finding: Finding) -> tuple[str, str]:
    """Return a finding's label, in capitals if it fails the run, and its full text."""
    label = finding.cause.replace("_", " ")
    names = f": {listed(finding.series, _MAX_NAMED_SERIES)}" * bool(finding.series)
    text = f"{finding.text}{names}. {finding.cure[0].upper()}{finding.cure[1:]}."
    return label if finding.fails else f"Note, {label.lower()}", text
