"""The reduction of weighted samples, and of angles, to their sums."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import linearised
from xautocorr.core.states.samples import as_float, n_parts, slabs
from xautocorr.engine.source import Source, mapped

# Samples that are reduced at a time. Each takes about 60 bytes meanwhile.
_SLAB = 2**19


def zipped(samples: Source, weights: Source | None) -> Source:
    """One source of records, each with a sample and its weight; 1 if there are none."""
    kind = complex if samples.dtype.kind == "c" else float
    dtype = np.dtype([("sample", kind), ("weight", float)])
    sources = [samples] if weights is None else [samples, weights]
    return mapped(functools.partial(_zip, dtype), dtype, *sources)


def _zip(
    dtype: np.dtype[Any], samples: NDArray[Any], weights: Any = 1.0
) -> NDArray[Any]:
    records = np.empty(np.broadcast_shapes(samples.shape, np.shape(weights)), dtype)
    for name, values in (("sample", samples), ("weight", weights)):
        plain = np.isrealobj(values) and not np.ma.isMaskedArray(values)
        records[name] = values if plain else as_float(values)
    if np.any(records["weight"] < 0):
        raise ValueError(
            f"weights must not be negative, but one is {np.nanmin(records['weight']):g}"
            "; for signs use reweight(), and take the exponential of log-weights"
        )
    return records


def checked_weights(samples: Source, weights: Source) -> Source:
    """Weights that raise if negative. NaN beside a valid sample becomes infinite."""
    return mapped(_spoil_nan, float, zipped(samples, weights))


def _spoil_nan(records: NDArray[Any]) -> Floats:
    lost = np.isnan(records["weight"]) & ~np.isnan(records["sample"])
    return np.where(lost, np.inf, records["weight"])


def unweighted(records: Source, period: float | None) -> Source:
    """The samples that have weight, with angles as points on the unit circle."""
    dtype = records.dtype["sample"] if period is None else complex
    return mapped(functools.partial(_unweighted, period), dtype, records)


def _unweighted(period: float | None, records: NDArray[Any]) -> NDArray[Any]:
    samples = np.where(records["weight"] == 0, np.nan, records["sample"])
    with np.errstate(all="ignore"):
        return samples if period is None else np.exp(2j * np.pi / period * samples)


@dataclass(frozen=True)
class Linearising:
    """The reduction of `zipped` records to packed sums."""

    period: float | None
    shape: tuple[int, int]

    @classmethod
    def of(cls, records: Source, period: float | None) -> "Linearising":
        n_fields = linearised.width(records.shape[-1])
        return cls(period, (n_parts(records.dtype["sample"]), n_fields))

    def chunk(self, block: NDArray[Any], index: int, begin: Integers | None) -> Floats:
        *shape, length = block.shape
        begins = np.zeros(shape, np.int64) if begin is None else begin
        if block.size <= _SLAB:
            return self._slab(block, index, begins)
        packed = np.empty((*shape, self.shape[0], linearised.width(length)))
        tiles = slabs(block.shape, _SLAB)
        for series, row in itertools.groupby(tiles, lambda tile: tile[:-1]):
            packed[series] = self.merge(
                [self._slab(block[t], index + t[-1].start, begins[series]) for t in row]
            )
        return packed

    def merge(self, parts: Sequence[Floats]) -> Floats:
        if len(parts) == 1:
            return parts[0]
        ranges = [linearised.unpack(part) for part in parts]
        with np.errstate(all="ignore"):
            return linearised.pack(linearised.merge(ranges, self.period is not None))

    def finish(self, part: Floats) -> Floats:
        return part

    def _slab(self, records: NDArray[Any], index: int, begin: Integers) -> Floats:
        samples = records["sample"][..., None, :]
        if self.shape[0] == 2:
            samples = np.concatenate([samples.real, samples.imag], axis=-2)
        if self.period is not None:
            samples = samples * (2 * np.pi / self.period)
        weights = np.broadcast_to(records["weight"][..., None, :], samples.shape)
        n_cut = np.clip(np.asarray(begin)[..., None] - index, 0, samples.shape[-1])
        n_cut = np.broadcast_to(n_cut, samples.shape[:-1])
        circular = self.period is not None
        return linearised.pack(
            linearised.sums_of(samples, weights, index, n_cut, circular)
        )
