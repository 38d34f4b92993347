"""Where averages came from: their simulation, and its steps and replicas."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Integers
from xautocorr.log_binning.bin_sums import Clock


class Ensemble(NamedTuple):
    """One simulation as one call has read it, or some numbers from elsewhere."""

    name: str
    """What `budget` calls it."""
    digest: str
    """A digest of all that the call has read."""
    given_name: str | None = None
    """The name that the user gave it."""
    place: tuple[str, ...] = ()
    """Its labels along `ensemble_dim`, each as "dimension=label"."""
    is_external: bool = False
    """Then each bin is an independent source of error, and there is nothing to fit."""


# Two dummy ensembles carry flags but no noise. A mark always passes its flags on. An
# echo copies an average's table, and passes its flags on by the same rule as that does.
MARKS = Ensemble("", "marks", is_external=True)
ECHOES = Ensemble("", "echoes", is_external=True)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The steps and replicas that some averages are taken over."""

    n_steps: int = 1
    """Steps that were discarded count too."""
    n_replicas: int = 1
    extents: Integers | None = None
    """(replica, 2) The first step that counts, and the one after the last. Format
    version 1 did not keep them."""
    clock: Clock | None = None
    """The labels of the steps, if bins lie on them."""
    pooled: tuple[str, ...] = ()
    """The dimensions of the replicas."""
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each replica's labels along those, and its scalar coordinates."""

    @functools.cached_property
    def layout_key(self) -> Hashable:
        """It is equal for averages whose bins line up as they are."""
        labels = tuple((dim, *each) for dim, each in self.labels.items())
        return self.n_steps, self.n_replicas, self.clock, self.pooled, labels

    @functools.cached_property
    def samples_key(self) -> Hashable:
        """It is equal for averages over the same samples of one ensemble."""
        return self.layout_key, None if self.extents is None else self.extents.tobytes()

    def has_steps_of(self, other: "Coverage") -> bool:
        """Whether nothing speaks against pairing the steps of both in their order."""
        if self.clock and other.clock:
            return self.clock.agrees(other.clock, max(self.n_steps, other.n_steps))
        return self.n_steps == other.n_steps

    def replicas_along(self, dims: Sequence[str]) -> list[Hashable] | None:
        """Each replica's labels along these dimensions, if they tell all apart."""
        if not set(dims) <= set(self.labels):
            return None
        each = [self.labels[dim] for dim in dims]
        keys: list[Hashable] = list(zip(*each, strict=True)) if each else [()]
        return keys if len(set(keys)) == self.n_replicas else None

    def __str__(self) -> str:
        replicas = f" × {self.n_replicas} replicas" * (self.n_replicas != 1)
        return f"{self.n_steps} steps{replicas}"


def replica_numbers(coverages: Sequence[Coverage]) -> tuple[list[Integers], bool]:
    """Number the replicas by their labels where they have some, and else in order.

    Also returns whether all have labels, so that equal numbers are equal replicas.
    """
    dims = sorted({dim for coverage in coverages for dim in coverage.pooled})
    each = [coverage.replicas_along(dims) for coverage in coverages]
    numbers: dict[Hashable, int] = {}
    return [
        np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        if labels
        else np.arange(coverage.n_replicas)
        for coverage, labels in zip(coverages, each, strict=True)
    ], all(each)
