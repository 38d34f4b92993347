"""Read an array from its file, naming damaged chunks and masking absent ones."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans
from xautocorr.engine import patchwork
from xautocorr.readers.binary.chunk_files import ChunkFiles

# A variable that has not yet been decoded holds its `StoredArray` under this key of its
# encoding.
STORED = "stored_array"


class Holes(NamedTuple):
    """The chunks that a file lacks."""

    absent: Booleans
    """Whether each chunk is absent, on the grid of chunks."""
    chunk_shape: Sequence[int]
    """The shape of a chunk."""


class StoredArray(NamedTuple):
    """What is known of an array in a file, beyond what xarray keeps."""

    subject: str
    """The file and the name of the array, for messages."""
    files: ChunkFiles | None = None
    """The files of its chunks, if it is a local zarr array."""
    holes: Holes | None = None
    """The chunks whose samples are read as NaN."""
    witness: tuple[Hashable, Any] | None = None
    """The name of another variable, and this array's fill value. That value is masked
    wherever the other variable is NaN; see `fill_values.py`."""

    def read(self, variable: xr.Variable, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read the part of a variable that `key` selects, with NaN in the holes.

        `key` has a slice or an integer for each axis.
        """
        indices = [range(n)[k] for n, k in zip(variable.shape, key, strict=True)]
        region = [_bounds(axis_indices) for axis_indices in indices]
        if self.files:
            self.files.require_whole(region)
        try:
            values = variable[key].values
        except MemoryError:
            raise
        except Exception as error:  # Each codec fails in its own way.
            if self.files:
                self.files.raise_for_unreadable(region)
            raise ValueError(f"cannot read {self.subject}: {error}") from error
        if self.holes is None:
            return values
        indices_and_sides = zip(indices, self.holes.chunk_shape, strict=True)
        chunks = np.ix_(
            *(
                np.array(axis_indices, int, ndmin=1) // n
                for axis_indices, n in indices_and_sides
            )
        )
        return np.where(self.holes.absent[chunks].reshape(values.shape), np.nan, values)

    def lazy(
        self, variable: xr.Variable, grain: Sequence[int], chunks: Sequence[int]
    ) -> xr.Variable:
        """Return the variable as a dask array with chunks of the shape `chunks`.

        `grain` is the shape of the stored chunks, which are best read whole.
        """
        data = patchwork.of_stored(_Reader(self, variable), grain, tuple(chunks))
        return variable.copy(deep=False, data=data)


class _Reader:
    """An adapter with the shape, dtype and indexing that a `patches.View` needs."""

    def __init__(self, stored: StoredArray, variable: xr.Variable) -> None:
        self._stored, self._variable = stored, variable
        self.shape, self.ndim = variable.shape, variable.ndim
        self.dtype = variable.dtype
        if stored.holes:
            self.dtype = np.result_type(variable.dtype, np.nan)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        return self._stored.read(self._variable, key)


def _bounds(indices: range | int) -> slice:
    """Return the smallest slice that holds these indices."""
    if isinstance(indices, int):
        return slice(indices, indices + 1)
    ends = sorted([indices[0], indices[-1]]) if indices else (0, -1)
    return slice(ends[0], ends[1] + 1)
