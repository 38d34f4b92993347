"""Check the files that hold a zarr array's chunks: which exist, and which are whole."""

import itertools
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Booleans

Where = Sequence[slice]
# A blosc frame begins with 16 bytes, of which the last four give its length.
_BLOSC_HEADER = 16
# A shard's index has an offset and a length for each chunk, with `_ABSENT` for a chunk
# that it lacks. A checksum may follow the index.
_ABSENT, _CHECKSUM_BYTES = 2**64 - 1, 4


class ChunkFiles:
    """The chunk files of one array, in a local folder or in a zip file."""

    def __init__(self, store: str, array: Any, shape: Sequence[int]) -> None:
        """Cover the part of the array that is used, which has this `shape`."""
        self._store, self._array, self._shape = str(Path(store).resolve()), array, shape
        self._sides = array.shards or array.chunks
        self._is_zipped = not Path(store).is_dir()
        codecs = [] if array.shards else array.compressors
        self._is_blosc = bool(codecs) and "Blosc" in type(codecs[-1]).__name__

    def written(self) -> Booleans:
        """Return whether each chunk was written, also for chunks inside shards."""
        array = self._array
        grid = _n_pieces(self._shape, array.chunks)
        per_file = _n_pieces(self._sides, array.chunks)
        written = np.zeros(np.multiply(_n_pieces(grid, per_file), per_file), bool)
        root: Any = zipfile.Path(self._store) if self._is_zipped else Path(self._store)
        for at, name in self._files([slice(0, n) for n in self._shape]):
            if (file := root / name).exists():
                written[region_of(at, per_file)] = (
                    self._in_shard(file, per_file) if array.shards else True
                )
        return written[tuple(map(slice, grid))]

    def require_whole(self, where: Where) -> None:
        """Refuse damage that zarr would not notice. A zip file has checksums."""
        for _, name in () if self._is_zipped else self._files(where):
            try:
                with open(os.path.join(self._store, name), "rb", buffering=0) as file:
                    size, header = (
                        os.fstat(file.fileno()).st_size,
                        file.read(_BLOSC_HEADER),
                    )
            except FileNotFoundError:
                continue
            if size == 0:
                raise self._damaged(name, "it is empty")
            # Blosc would read past the end of a short frame.
            if self._is_blosc and size != int.from_bytes(header[12:], "little"):
                raise self._damaged(name, "it is not as long as its header says")

    def blame(self, where: Where) -> None:
        """Raise an error that names the first unreadable file of this region."""
        for at, name in self._files(where):
            try:
                self._array[region_of(at, self._sides)]
            except Exception as error:  # Each codec fails in its own way.
                raise self._damaged(name, str(error)) from None

    def _files(self, where: Where) -> Iterator[tuple[tuple[int, ...], str]]:
        """Yield the grid position and the name of each file that a region touches."""
        ranges = (
            range(side.start // n, math.ceil(side.stop / n))
            for side, n in zip(where, self._sides, strict=True)
        )
        for at in itertools.product(*ranges):
            key = self._array.metadata.encode_chunk_key(at)
            yield at, f"{self._array.path}/{key}".lstrip("/")

    def _in_shard(self, file: Any, shape: Sequence[int]) -> Booleans:
        """Read from a shard's index which chunks it holds."""
        codec = self._array.metadata.codecs[0].to_dict()["configuration"]
        n_bytes = 16 * math.prod(shape)
        has_checksum = any(x["name"] == "crc32c" for x in codec["index_codecs"])
        with file.open("rb") as shard:
            size = shard.seek(0, os.SEEK_END)
            start = size - n_bytes - _CHECKSUM_BYTES * has_checksum
            shard.seek(max(start, 0) if codec["index_location"] == "end" else 0)
            index = np.frombuffer(shard.read(n_bytes).ljust(n_bytes), "<u8")
        offsets, lengths = index.reshape(-1, 2).T
        held = offsets != _ABSENT
        if start < 0 or (offsets[held] + lengths[held].astype(float) > size).any():
            raise ValueError(
                f"the shard {file} is damaged: it is too short for its index. Restore "
                "it, or write its samples again"
            )
        return np.asarray(held.reshape(shape))

    def _damaged(self, name: str, cause: str) -> ValueError:
        return ValueError(
            f"the chunk {os.path.join(self._store, name)} is damaged: {cause}. Restore "
            "it, or write its samples again"
        )


def region_of(place: Sequence[int], sides: Sequence[int]) -> tuple[slice, ...]:
    """Return the slices of the chunk at `place`, for chunks of shape `sides`."""
    return tuple(slice(k * n, (k + 1) * n) for k, n in zip(place, sides, strict=True))


def _n_pieces(shape: Sequence[int], sides: Sequence[int]) -> list[int]:
    return [math.ceil(n / side) for n, side in zip(shape, sides, strict=True)]
