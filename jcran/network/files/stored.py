"""What the file formats have in common: an array on disk, and the reasons to refuse one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from jcran.network.files.slicing import Block, Index

Reader = Callable[[Index], Block]

_PICKLE_MARK = b"\x80"


class StoredArray(ABC):
    """An array in a file, with its axes in the order its author saw them."""

    shape: tuple[int, ...]
    single_precision: bool
    variable: str | None
    drops_trailing_ones = False

    @abstractmethod
    def reader(self) -> AbstractContextManager[Reader]:
        """Open the file for the length of a ``with`` block."""


class Refusal(ValueError):
    """The file was understood, but does not hold a usable array."""


def choose_variable(names: Sequence[str], variable: str | None) -> str:
    if not names:
        raise Refusal("the file holds no arrays")
    listed = ", ".join(names)
    if variable is None and len(names) > 1:
        raise Refusal(f"the file holds several arrays; set `variable` to one of: {listed}")
    if variable is not None and variable not in names:
        raise Refusal(f"no variable {variable!r}; the file holds: {listed}")
    return names[0] if variable is None else variable


def check_numeric(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise Refusal("the array holds pickled objects, which are never loaded; save numbers")
    if dtype.kind not in "iufc":
        raise Refusal(f"the array is not numeric: its type is {dtype}")


def is_single(dtype: np.dtype) -> bool:
    return (dtype.kind, dtype.itemsize) in {("f", 4), ("c", 8)}


def refuse_pickle(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.read(1) == _PICKLE_MARK:
            raise Refusal("this is a pickled file, which is never loaded; use numpy.save")
