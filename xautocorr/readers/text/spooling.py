"""Rows that arrive in pieces, kept in memory or in a scratch file."""

import bisect
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from xautocorr.core.compiled import Floats

# Rows in a chunk of a column that is read back: 4 MiB.
CHUNK_ROWS = 2**19


class Rows:
    """Pieces of shape (column, row). A later one may have further columns."""

    def __init__(self, folder: Path | None) -> None:
        self._edges = [0]
        self._pieces: list[Floats] = []
        self._places: list[tuple[int, int]] = []  # Of each piece, its byte and width.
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
        """Forget the pieces after this many rows."""
        while len(self) > length:
            self._edges.pop()
            (self._pieces or self._places).pop()

    def columns(self, width: int) -> list[Any]:
        """Numpy arrays, or dask arrays that read the scratch file."""
        if self._file is None:
            whole = np.empty((width, len(self)))
            while self._pieces:
                piece = self._pieces.pop()
                rows = slice(*self._edges[len(self._pieces) :][:2])
                whole[: len(piece), rows] = piece
                whole[len(piece) :, rows] = np.nan
            return list(whole)
        import dask.array as da

        return [
            da.from_array(
                _Column(self, k), CHUNK_ROWS, name=False, fancy=False, meta=np.empty(0)
            )
            for k in range(width)
        ]

    def read(self, column: int, start: int, stop: int) -> Floats:
        values = np.full(max(stop - start, 0), np.nan)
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


class _Column:
    """As much of an array as dask needs."""

    dtype, ndim = np.dtype(float), 1

    def __init__(self, rows: Rows, column: int) -> None:
        self.rows, self.column, self.shape = rows, column, (len(rows),)

    def __getitem__(self, key: Any) -> Any:
        (key,) = key if isinstance(key, tuple) else (key,)
        wanted = range(len(self.rows))[key]
        if isinstance(wanted, int):
            return self.rows.read(self.column, wanted, wanted + 1)[0]
        return self.rows.read(self.column, wanted.start, wanted.stop)[:: wanted.step]
