"""Describe where averages came from: their simulation, steps and replicas."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Integers
from xautocorr.log_binning.bin_sums import Clock


class Ensemble(NamedTuple):
    """One simulation as one call has read it, or one set of external numbers."""

    name: str
    """The name that `budget` shows."""
    digest: str
    """A hash of all the samples that the call has read, or of the external numbers."""
    given_name: str | None = None
    """The name that the user gave, if any."""
    place: tuple[str, ...] = ()
    """The run's labels along `ensemble_dim`, each as "dimension=label"."""
    is_external: bool = False
    """Whether these are given numbers with errors, not averages of samples. Each of
    their bins is an independent source of error, with no autocorrelation to fit."""


# Two dummy ensembles add no noise, and exist so that flags can follow the chain rule. A
# *mark* is an exact zero with flags, which every result that depends on it inherits.
MARKS = Ensemble("", "marks", is_external=True)
# An *echo* is a noiseless copy of an average, with the same error bar and status on
# record. A result inherits its flags only if derivative × error bar is a large enough
# share of the result's error, as for any average. `elementwise.py` makes echoes.
ECHOES = Ensemble("", "echoes", is_external=True)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The steps and replicas that some averages are taken over."""

    n_steps: int = 1
    """The length of the chains, including any discarded steps."""
    n_replicas: int = 1
    extents: Integers | None = None
    """Each replica's first step that counts, and the step after its last, of shape
    (replica, 2). Format version 1 did not store the extents."""
    clock: Clock | None = None
    """The map from steps to their labels, or None if no bins are aligned to labels."""
    pooled: tuple[str, ...] = ()
    """The dimensions of the replicas."""
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each replica's labels along the pooled dimensions, and its scalar coordinates."""

    @functools.cached_property
    def layout_key(self) -> Hashable:
        """A dictionary key that is equal for averages whose bins already line up."""
        labels = tuple((dim, *values) for dim, values in self.labels.items())
        return self.n_steps, self.n_replicas, self.clock, self.pooled, labels

    @functools.cached_property
    def samples_key(self) -> Hashable:
        """A dictionary key that is equal for the same samples of one ensemble."""
        return self.layout_key, None if self.extents is None else self.extents.tobytes()

    def has_steps_of(self, other: "Coverage") -> bool:
        """Return whether the steps have equal labels or, if unlabelled, equal count."""
        if self.clock and other.clock:
            return self.clock.agrees(other.clock, max(self.n_steps, other.n_steps))
        return self.n_steps == other.n_steps

    def replicas_along(self, dims: Sequence[str]) -> list[Hashable] | None:
        """Return each replica's labels along `dims`, or None if absent or ambiguous."""
        if not set(dims) <= set(self.labels):
            return None
        labels_by_dim = [self.labels[dim] for dim in dims]
        replica_labels: list[Hashable] = (
            list(zip(*labels_by_dim, strict=True)) if labels_by_dim else [()]
        )
        return replica_labels if len(set(replica_labels)) == self.n_replicas else None

    def __str__(self) -> str:
        replicas = f" × {self.n_replicas} replicas" * (self.n_replicas != 1)
        return f"{self.n_steps} steps{replicas}"


def replica_numbers(coverages: Sequence[Coverage]) -> tuple[list[Integers], bool]:
    """Give an index to each replica of each coverage.

    Replicas with equal labels get equal indices, and unlabelled replicas are numbered
    in order. Also returns whether all coverages have labels, since only then does an
    equal index prove that two replicas are the same.
    """
    dims = sorted({dim for coverage in coverages for dim in coverage.pooled})
    replica_labels = [coverage.replicas_along(dims) for coverage in coverages]
    index_by_label: dict[Hashable, int] = {}
    return [
        np.array(
            [index_by_label.setdefault(label, len(index_by_label)) for label in labels]
        )
        if labels
        else np.arange(coverage.n_replicas)
        for coverage, labels in zip(coverages, replica_labels, strict=True)
    ], all(replica_labels)
