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

    The pieces are written to a scratch file in `folder`, or kept in memory if that is
    None. Later pieces may have more columns, which are NaN in the earlier rows.
    """

    def __init__(self, folder: Path | None) -> None:
        # Piece i has the rows from `_edges[i]` up to `_edges[i + 1]`.
        self._edges = [0]
        self._pieces: list[Floats] = []
        # For each piece in the file, this has its byte offset and its number of
        # columns.
        self._file_locations: list[tuple[int, int]] = []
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
            self._file_locations.append((file.tell(), len(piece)))
            file.write(piece.tobytes())

    def rewind(self, length: int) -> None:
        """Drop the last pieces, until at most `length` rows are left."""
        while len(self) > length:
            self._edges.pop()
            (self._pieces or self._file_locations).pop()

    def columns(self, width: int) -> list[Any]:
        """Return the columns as numpy arrays, or as dask arrays that read the file."""
        if self._file is None:
            table = np.empty((width, len(self)))
            while self._pieces:
                piece = self._pieces.pop()
                rows = slice(*self._edges[len(self._pieces) :][:2])
                table[: len(piece), rows] = piece
                table[len(piece) :, rows] = np.nan
            return list(table)
        chunks = normalize_chunks(CHUNK_ROWS, (len(self),))
        return [
            da.map_blocks(self._read, k, chunks=chunks, meta=np.empty(0))
            for k in range(width)
        ]

    def _read(self, column: int, block_info: Any) -> Floats:
        """Read one dask chunk of a column, from the pieces that overlap its rows."""
        ((start, stop),) = block_info[None]["array-location"]
        values = np.full(stop - start, np.nan)
        first_piece = bisect.bisect_right(self._edges, start) - 1
        with open(str(self._file), "rb") as file:
            for i in range(first_piece, bisect.bisect_left(self._edges, stop)):
                (offset, width), (piece_start, piece_stop) = (
                    self._file_locations[i],
                    self._edges[i : i + 2],
                )
                low, high = max(piece_start, start), min(piece_stop, stop)
                if column < width:
                    file.seek(
                        offset
                        + 8 * (column * (piece_stop - piece_start) + low - piece_start)
                    )
                    data = file.read(8 * (high - low))
                    values[low - start : high - start] = np.frombuffer(data)
        return values
