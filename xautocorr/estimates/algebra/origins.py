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
    """A digest of all that the call has read."""
    given_name: str | None = None
    """The name that the user gave, if any."""
    place: tuple[str, ...] = ()
    """The run's labels along `ensemble_dim`, each as "dimension=label"."""
    is_external: bool = False
    """Whether each bin is an independent source of error, so that there is no
    autocorrelation to fit."""


# Two dummy ensembles carry flags but no noise. A mark always passes its flags on. An
# echo copies an average's table, and passes its flags on as that average would: if its
# share of the error is large enough.
MARKS = Ensemble("", "marks", is_external=True)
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
    """The labels of the steps, if some bins are aligned to them."""
    pooled: tuple[str, ...] = ()
    """The dimensions of the replicas."""
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each replica's labels along the pooled dimensions, and its scalar coordinates."""

    @functools.cached_property
    def layout_key(self) -> Hashable:
        """A key that is equal for averages whose bins already line up."""
        labels = tuple((dim, *values) for dim, values in self.labels.items())
        return self.n_steps, self.n_replicas, self.clock, self.pooled, labels

    @functools.cached_property
    def samples_key(self) -> Hashable:
        """A key that is equal for averages over the same samples of one ensemble."""
        return self.layout_key, None if self.extents is None else self.extents.tobytes()

    def has_steps_of(self, other: "Coverage") -> bool:
        """Check that the steps agree in their labels, or lacking labels, in number."""
        if self.clock and other.clock:
            return self.clock.agrees(other.clock, max(self.n_steps, other.n_steps))
        return self.n_steps == other.n_steps

    def replicas_along(self, dims: Sequence[str]) -> list[Hashable] | None:
        """Return each replica's labels along `dims`, or None if absent or ambiguous."""
        if not set(dims) <= set(self.labels):
            return None
        labels_by_dim = [self.labels[dim] for dim in dims]
        keys: list[Hashable] = (
            list(zip(*labels_by_dim, strict=True)) if labels_by_dim else [()]
        )
        return keys if len(set(keys)) == self.n_replicas else None

    def __str__(self) -> str:
        replicas = f" × {self.n_replicas} replicas" * (self.n_replicas != 1)
        return f"{self.n_steps} steps{replicas}"


def replica_numbers(coverages: Sequence[Coverage]) -> tuple[list[Integers], bool]:
    """Number the replicas by their labels where they have some, and else in order.

    Also returns whether all have labels, so that equal numbers are equal replicas.
    """
    dims = sorted({dim for coverage in coverages for dim in coverage.pooled})
    replica_labels = [coverage.replicas_along(dims) for coverage in coverages]
    numbers: dict[Hashable, int] = {}
    return [
        np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        if labels
        else np.arange(coverage.n_replicas)
        for coverage, labels in zip(coverages, replica_labels, strict=True)
    ], all(replica_labels)
