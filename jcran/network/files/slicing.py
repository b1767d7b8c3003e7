"""Cut a block out of an array that is on disk, without loading the rest.

A block is given by one sequence of distinct indices per axis, and holds all their combinations.
"""

import itertools
import math
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Shaped

Index = Sequence[Sequence[int]]
Block = Shaped[np.ndarray, "..."]

STREAM_BYTES = 8 * 2**20


def take(array: Any, index: Index) -> Block:
    """Cut a block out of a NumPy array, a memory map or an HDF5 dataset."""
    keys = [_as_key(indices) for indices in index]
    lists = [axis for axis, key in enumerate(keys) if isinstance(key, list)]
    if not lists:
        return array[tuple(keys)]
    axis = lists[0]
    if len(lists) > 1:  # HDF5 accepts one list, and NumPy would pair several up.
        parts = [take(array, [*index[:axis], [i], *index[axis + 1 :]]) for i in index[axis]]
        return np.concatenate(parts, axis)
    return array[tuple(keys)].take(_ranks(index[axis]), axis)


def take_from_stream(
    stream: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype, index: Index
) -> Block:
    """Cut a block out of the row-major array at ``offset``, in one forward pass."""
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    rows_at_once = max(1, STREAM_BYTES // row_bytes)
    parts = []
    for _, group in itertools.groupby(sorted(index[0]), lambda row: row // rows_at_once):
        rows = list(group)
        position = offset + rows[0] * row_bytes
        if row_bytes > STREAM_BYTES:
            parts.append(take_from_stream(stream, position, shape[1:], dtype, index[1:])[None])
            continue
        span = rows[-1] - rows[0] + 1
        stream.seek(position)
        values = np.frombuffer(stream.read(span * row_bytes), dtype).reshape(span, *shape[1:])
        # A view would keep all the bytes just read alive.
        parts.append(take(values, [[row - rows[0] for row in rows], *index[1:]]).copy())
    return np.concatenate(parts)[_ranks(index[0])]


def _as_key(indices: Sequence[int]) -> slice | list[int]:
    """An index for HDF5: a slice if the indices are consecutive, or else a sorted list."""
    run = range(indices[0], indices[0] + len(indices))
    if indices == run or list(indices) == list(run):
        return slice(run.start, run.stop)
    return sorted(indices)


def _ranks(indices: Sequence[int]) -> list[int]:
    """Where each index is found once they are sorted."""
    return np.argsort(np.argsort(indices)).tolist()
