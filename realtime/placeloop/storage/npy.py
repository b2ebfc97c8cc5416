""".npy arrays from files that are not trusted, and tables of them written end to end."""

import io
import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from placeloop.core.messages import Array


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("Object arrays are not read, since they could run code")
    return shape, fortran, dtype


def packed(**columns: Array) -> bytes:
    """One table, with a field for each column."""
    fields = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    table = np.empty(len(next(iter(columns.values()))), fields)
    for name, values in columns.items():
        table[name] = values
    buffer = io.BytesIO()
    np.save(buffer, table, allow_pickle=False)
    return buffer.getvalue()


def _header_at(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Parsing one takes longer than reading its table, and a run repeats a few."""
    start = file.read(10)
    if start[:8] != npy.magic(1, 0):
        file.seek(-len(start), io.SEEK_CUR)
        return read_npy_header(file)
    return _parsed(start + file.read(int.from_bytes(start[8:], "little")))


@lru_cache(1024)
def _parsed(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    return read_npy_header(io.BytesIO(header))


def tables_in(path: Path) -> Iterator[Array]:
    """The whole tables of a file. A kill may have cut the last short."""
    if not path.exists():
        return
    size = path.stat().st_size
    with path.open("rb") as file:
        while True:
            try:
                shape, _, dtype = _header_at(file)
            except (EOFError, ValueError, SyntaxError, TokenError):
                return
            if not 0 < (length := math.prod(shape) * dtype.itemsize) <= size - file.tell():
                return
            yield np.frombuffer(bytearray(file.read(length)), dtype)
