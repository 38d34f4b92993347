"""Check the files that hold a zarr array's chunks: which exist, and which are whole.

A file holds one chunk, or else a *shard*: a block of several chunks with an index. A
`Region` selects a part of the array, with one slice for each axis.
"""

import itertools
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xautocorr.compiling.compiled import Booleans

Region = Sequence[slice]
# A chunk that blosc compressed begins with a header of this many bytes, of which the
# last four give the compressed length.
_BLOSC_HEADER_BYTES = 16
# A shard's index has an offset and a length for each chunk, of 8 bytes each. A chunk
# that the shard lacks has this offset.
_ABSENT_OFFSET = 2**64 - 1
# A checksum of this many bytes may follow the index.
_CHECKSUM_BYTES = 4


class ChunkFiles:
    """The chunk files of one array, in a local folder or in a zip file."""

    def __init__(self, store: str, array: Any, shape: Sequence[int]) -> None:
        """Take the zarr `array` in the folder or zip file `store`.

        `shape` is the part of the array that is used, which may be shorter than the
        whole.
        """
        self._store, self._array, self._shape = str(Path(store).resolve()), array, shape
        self._file_shape = array.shards or array.chunks
        self._is_zipped = not Path(store).is_dir()
        codecs = [] if array.shards else array.compressors
        self._is_blosc = bool(codecs) and "Blosc" in type(codecs[-1]).__name__

    def written(self) -> Booleans:
        """Return whether each chunk was written, also for chunks inside shards."""
        array = self._array
        n_chunks = _n_pieces(self._shape, array.chunks)
        chunks_per_file = _n_pieces(self._file_shape, array.chunks)
        is_written = np.zeros(
            np.multiply(_n_pieces(n_chunks, chunks_per_file), chunks_per_file), bool
        )
        root: Any = zipfile.Path(self._store) if self._is_zipped else Path(self._store)
        for position, name in self._files([slice(0, n) for n in self._shape]):
            if (file := root / name).exists():
                is_written[region_of(position, chunks_per_file)] = (
                    self._chunks_in_shard(file, chunks_per_file)
                    if array.shards
                    else True
                )
        return is_written[tuple(map(slice, n_chunks))]

    def require_whole(self, region: Region) -> None:
        """Refuse empty or truncated files in a region, which zarr would not notice.

        A zip file needs no such test, since it has checksums.
        """
        for _, name in () if self._is_zipped else self._files(region):
            try:
                with open(os.path.join(self._store, name), "rb", buffering=0) as file:
                    size, header = (
                        os.fstat(file.fileno()).st_size,
                        file.read(_BLOSC_HEADER_BYTES),
                    )
            except FileNotFoundError:
                continue
            if size == 0:
                raise self._damaged(name, "it is empty")
            # Blosc would read past the end of a short frame.
            if self._is_blosc and size != int.from_bytes(header[12:], "little"):
                raise self._damaged(name, "it is not as long as its header says")

    def raise_for_unreadable(self, region: Region) -> None:
        """Raise an error that names the first unreadable file of this region."""
        for position, name in self._files(region):
            try:
                self._array[region_of(position, self._file_shape)]
            except Exception as error:  # Each codec fails in its own way.
                raise self._damaged(name, str(error)) from None

    def _files(self, region: Region) -> Iterator[tuple[tuple[int, ...], str]]:
        """Yield the grid position and the name of each file that a region touches."""
        ranges = (
            range(extent.start // n, math.ceil(extent.stop / n))
            for extent, n in zip(region, self._file_shape, strict=True)
        )
        for position in itertools.product(*ranges):
            key = self._array.metadata.encode_chunk_key(position)
            yield position, f"{self._array.path}/{key}".lstrip("/")

    def _chunks_in_shard(self, file: Any, shape: Sequence[int]) -> Booleans:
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
        is_present = offsets != _ABSENT_OFFSET
        if (
            start < 0
            or (offsets[is_present] + lengths[is_present].astype(float) > size).any()
        ):
            raise ValueError(
                f"the shard {file} is damaged: it is too short for its index. Restore "
                "it, or write its samples again"
            )
        return np.asarray(is_present.reshape(shape))

    def _damaged(self, name: str, cause: str) -> ValueError:
        return ValueError(
            f"the chunk {os.path.join(self._store, name)} is damaged: {cause}. Restore "
            "it, or write its samples again"
        )


def region_of(position: Sequence[int], chunk_shape: Sequence[int]) -> tuple[slice, ...]:
    """Return the slices of the chunk at `position` on the grid of chunks."""
    return tuple(
        slice(k * n, (k + 1) * n) for k, n in zip(position, chunk_shape, strict=True)
    )


def _n_pieces(shape: Sequence[int], piece_shape: Sequence[int]) -> list[int]:
    """Return how many pieces of `piece_shape` cover `shape`, along each axis."""
    return [math.ceil(n / side) for n, side in zip(shape, piece_shape, strict=True)]
