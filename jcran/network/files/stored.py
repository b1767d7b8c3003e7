"""What the file formats have in common: an array on disk, and the reasons to refuse one."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jcran.network.files.slicing import Block, Index, take

Reader = Callable[[Index], Block]

# What the real and the imaginary part are called, as fields of a record or members of a group.
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


class StoredArray(NamedTuple):
    """An array in a file, with its axes in the order its author saw them.

    Attributes:
        dtype: The type of the numbers that the reader gives.
        reader: Opens the file for the length of a ``with`` block.
        drops_trailing_ones: Whether its author's language forgets last axes of size 1.
        spare_axes: Axes of size 1 that its author may not count, as in a 1 x n cell.
        values: All of it, if it cannot be read in parts.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    reader: Callable[[], AbstractContextManager[Reader]]
    drops_trailing_ones: bool = False
    spare_axes: tuple[int, ...] = ()
    values: Block | None = None


def loaded(values: Block, spare_axes: tuple[int, ...] = ()) -> StoredArray:
    """A MATLAB array that stays in memory."""
    reader: Any = partial(nullcontext, partial(take, values))
    return StoredArray(values.shape, values.dtype, reader, True, spare_axes, values)


class Refusal(ValueError):
    """The file was understood, but does not hold a usable array."""


def part_names(names: tuple[str, ...] | list[str]) -> tuple[str, str] | None:
    """The names of the real and the imaginary part, if ``names`` are just those."""
    spelled = {name.lower(): name for name in names}
    for real, imaginary in _PART_NAMES:
        if len(names) == 2 and set(spelled) == {real, imaginary}:
            return spelled[real], spelled[imaginary]
    return None


def complex_type(dtype: np.dtype) -> np.dtype:
    single = (dtype.kind, dtype.itemsize) in {("f", 4), ("c", 8)}
    return np.dtype(np.complex64 if single else np.complex128)


def join_parts(real: Block, imaginary: Block) -> Block:
    values = np.empty(real.shape, complex_type(np.result_type(real, imaginary)))
    values.real, values.imag = real, imaginary
    return values


def number_type(dtype: np.dtype) -> np.dtype:
    """The type that `as_numbers` gives. Refuses all but numbers and records of their two parts."""
    if dtype.hasobject:
        raise Refusal("the array holds pickled objects, which are never loaded; save numbers")
    parts = part_names(dtype.names or ())
    if parts and all(dtype[name].kind in "iuf" for name in parts):
        return complex_type(np.result_type(*(dtype[name] for name in parts)))
    if dtype.kind not in "iufc":
        raise Refusal(f"the array is not numeric: its type is {dtype}")
    return dtype


def as_numbers(block: Block) -> Block:
    parts = part_names(block.dtype.names or ())
    return join_parts(block[parts[0]], block[parts[1]]) if parts else block


def reader_of(cut: Reader, backwards: bool = False) -> Reader:
    """Blocks of numbers, from an array whose axes may be stored `backwards`."""
    return lambda index: as_numbers(cut(index[::-1])).T if backwards else as_numbers(cut(index))
