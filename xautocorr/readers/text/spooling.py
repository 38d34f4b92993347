"""Collect rows that arrive in pieces, in memory or in a scratch file."""

import bisect
import os
import tempfile
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks

from xautocorr.compiling.compiled import Floats

# A column is read back in chunks of this many rows, which take 4 MiB.
CHUNK_ROWS = 2**19


class SpooledRows:
    """A table that grows by pieces of shape (column, row).

    Later pieces may have more columns, which are NaN in the earlier rows.
    """

    def __init__(self, folder: Path | None) -> None:
        self._edges = [0]
        self._pieces: list[Floats] = []
        # Each piece in the file has a byte offset and a number of columns.
        self._places: list[tuple[int, int]] = []
        self._file = None
        if folder is not None:
            descriptor, self._file = tempfile.mkstemp(dir=folder)
            os.close(descriptor)

    def __len__(self) -> int:
        return self._edges[-1]

    def append(self, piece: Floats) -> None:
        self._edges.append(len(self) + piece.shape[1])
        if self._file is None:
            self._pieces.append(piece)
            return
        with open(self._file, "ab") as file:
            self._places.append((file.tell(), len(piece)))
            file.write(piece.tobytes())

    def rewind(self, length: int) -> None:
        """Drop the last pieces, until at most `length` rows are left."""
        while len(self) > length:
            self._edges.pop()
            (self._pieces or self._places).pop()

    def columns(self, width: int) -> list[Any]:
        """Return the columns as numpy arrays, or as dask arrays that read the file."""
        if self._file is None:
            whole = np.empty((width, len(self)))
            while self._pieces:
                piece = self._pieces.pop()
                rows = slice(*self._edges[len(self._pieces) :][:2])
                whole[: len(piece), rows] = piece
                whole[len(piece) :, rows] = np.nan
            return list(whole)
        chunks = normalize_chunks(CHUNK_ROWS, (len(self),))
        return [
            da.map_blocks(self._read, k, chunks=chunks, meta=np.empty(0))
            for k in range(width)
        ]

    def _read(self, column: int, block_info: Any) -> Floats:
        ((start, stop),) = block_info[None]["array-location"]
        values = np.full(stop - start, np.nan)
        first = bisect.bisect_right(self._edges, start) - 1
        with open(str(self._file), "rb") as file:
            for i in range(first, bisect.bisect_left(self._edges, stop)):
                (byte, width), (a, b) = self._places[i], self._edges[i : i + 2]
                low, high = max(a, start), min(b, stop)
                if column < width:
                    file.seek(byte + 8 * (column * (b - a) + low - a))
                    data = file.read(8 * (high - low))
                    values[low - start : high - start] = np.frombuffer(data)
        return values
