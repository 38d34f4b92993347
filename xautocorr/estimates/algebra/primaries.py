"""The averages that estimates are functions of, with the bins that they came from."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.log_binning.bin_sums import coarsened
from xautocorr.status import Status

# Each probe is also taken with the opposite sign.
N_PROBES = 16
# The probes' scatter in standard errors; the furthest of them go about three.
REACH = 1.5
# The stretches of a run that get a sign of their own in each probe, at least.
_STRETCHES = 64
# What is known of the error of an average, or of a function of averages.
TABLE = variables.record(
    (*variables.ESTIMATE[1:], variables.N_SAMPLES, variables.TRANSIENT), {}
)


class Ensemble(NamedTuple):
    """Averages of one ensemble combine bin by bin. Those of two are independent."""

    name: str
    chains: str
    """A description of its steps and replicas, or a digest of an external input."""
    is_external: bool = False
    """Then each bin is an independent source of error, and there is nothing to fit."""


MARKS = Ensemble("", "marks", is_external=True)


@dataclass(frozen=True, eq=False)
class Primaries:
    """Real averages of one ensemble. Estimates share these, and never change them."""

    ensemble: Ensemble
    level: int
    first: int
    """The index of the first bin, among those of 2**level steps."""
    excess: Floats
    """(average, replica, bin) What each bin adds to the average. Padding adds 0."""
    scrambled: Floats
    """What each bin would add if each step had a random sign."""
    shifts: Floats
    """(average, probe) Moves that another run might have made, times `REACH`."""
    table: Records

    def __len__(self) -> int:
        return len(self.table)

    def some(self, index: Integers) -> "Primaries":
        fields = ("excess", "scrambled", "shifts", "table")
        return replace(self, **{name: getattr(self, name)[index] for name in fields})


def of_bins(
    ensemble: Ensemble,
    level: int,
    first: int,
    excess: Floats,
    scrambled: Floats,
    table: Records,
) -> Primaries:
    """Each probe adds up long stretches of the run under random signs.

    The ensemble and the positions decide the signs, so that its averages move together.
    """
    _, n_replicas, n_bins = excess.shape
    by = min(max(n_replicas * n_bins // _STRETCHES, 1), n_bins).bit_length() - 1
    stretches = coarsened(excess, first, by)
    signs = [
        _generator(ensemble, (first >> by) + k).choice(
            [-1.0, 1.0], (n_replicas, N_PROBES)
        )
        for k in range(stretches.shape[-1])
    ]
    shifts = REACH * np.tensordot(stretches, np.stack(signs, 1))
    return Primaries(ensemble, level, first, excess, scrambled, shifts, table)


def external(name: str, value: Floats, std_error: Floats) -> Primaries:
    """Numbers that are independent of each other, and of any other numbers."""
    digest = zlib.crc32(np.stack([value, std_error]).tobytes())
    ensemble = Ensemble(name, f"{digest:08x}", is_external=True)
    table = np.zeros(len(value), TABLE)
    table["std_error"], table["tau_int"], table["ess"] = std_error, np.nan, np.nan
    table["transient_widening"] = 1.0
    table["status"] = Status.NO_DATA.value * np.isnan(value + std_error)
    known = np.nan_to_num(std_error)
    draws = _generator(ensemble, 0).normal(size=(len(value), N_PROBES))
    draws /= np.sqrt((draws**2).mean(1, keepdims=True))
    excess, shifts = np.diag(known)[:, None], REACH * known[:, None] * draws
    return Primaries(ensemble, 0, 0, excess, excess, shifts, table)


def marks_of(status: Integers) -> Primaries:
    """Exact zeros, whose only purpose is to pass on these flags."""
    table, nothing = np.zeros(len(status), TABLE), np.zeros((len(status), 1, 1))
    table["status"], table["transient_widening"] = status, 1.0
    shifts = np.zeros((len(status), N_PROBES))
    return Primaries(MARKS, 0, 0, nothing, nothing, shifts, table)


def check_names(basis: Sequence[Primaries]) -> None:
    """Refuse two ensembles of one name whose bins do not line up."""
    seen: dict[str, str] = {}
    for name, chains, is_external in (primaries.ensemble for primaries in basis):
        if not is_external and seen.setdefault(name, chains) != chains:
            raise ValueError(
                f"the ensemble {name!r} stands for different chains: {seen[name]} and "
                f"{chains}. If these are independent runs, give them different names. "
                "If they are one, give both the same steps and replicas, with NaN for "
                "missing samples, and cut with discard= rather than by slicing"
            )


def _generator(ensemble: Ensemble, stretch: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(repr(tuple(ensemble)).encode()), stretch])
