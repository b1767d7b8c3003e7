"""What the file formats have in common: an array on disk, and the reasons to refuse one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from jcran.network.files.slicing import Block, Index, take

Reader = Callable[[Index], Block]

# What the real and the imaginary part are called, as fields of a record or members of a group.
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
_PICKLE_MARK = b"\x80"


class StoredArray(ABC):
    """An array in a file, with its axes in the order its author saw them.

    Attributes:
        dtype: The type of the numbers that the reader gives.
        drops_trailing_ones: Whether its author's language forgets last axes of size 1.
        spare_axes: Axes of size 1 that its author may not count, as in a 1 x n cell.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    drops_trailing_ones = False
    spare_axes: tuple[int, ...] = ()

    @abstractmethod
    def reader(self) -> AbstractContextManager[Reader]:
        """Open the file for the length of a ``with`` block."""


class LoadedArray(StoredArray):
    """A MATLAB array that cannot be read in parts, and so stays in memory."""

    drops_trailing_ones = True

    def __init__(self, values: Block, spare_axes: tuple[int, ...] = ()) -> None:
        self.values, self.spare_axes = values, spare_axes
        self.shape, self.dtype = values.shape, values.dtype

    def reader(self) -> AbstractContextManager[Reader]:
        return nullcontext(partial(take, self.values))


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


def refuse_pickle(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.read(1) == _PICKLE_MARK:
            raise Refusal("this is a pickled file, which is never loaded; use numpy.save")
