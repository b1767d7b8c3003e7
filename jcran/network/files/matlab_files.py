"""Arrays in MATLAB's .mat files, of any version."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io

from jcran.network.files.slicing import Block, Index, take
from jcran.network.files.stored import (
    Reader,
    Refusal,
    StoredArray,
    check_numeric,
    choose_variable,
    is_single,
    refuse_pickle,
)

_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Matlab5Array(StoredArray):
    """A variable of a MATLAB file older than v7.3, which SciPy can only load whole."""

    drops_trailing_ones = True

    def __init__(self, path: Path, variable: str | None) -> None:
        with path.open("rb") as stream:
            classes = _classes(stream)
            name = choose_variable(
                [name for name in classes if not name.startswith("__")], variable
            )
            _check_matlab_class(name, classes[name])
            self._values = scipy.io.loadmat(stream, variable_names=[name])[name]
        self.shape, self.variable = self._values.shape, name
        self.single_precision = classes[name] == "single"

    def reader(self) -> AbstractContextManager[Reader]:
        return nullcontext(partial(take, self._values))


def _classes(stream: IO[bytes]) -> dict[str, str]:
    """The class of each variable, leaving out objects such as strings and tables."""
    try:
        listed = scipy.io.whosmat(stream)
    except TypeError:  # One object stops SciPy from listing the rest, so take them one by one.
        listed = []
        for _, alone in scipy.io.matlab.varmats_from_mat(stream):
            with suppress(TypeError):
                listed += scipy.io.whosmat(alone)
    return {name: kind for name, _, kind in listed}


class _Matlab73Array(StoredArray):
    """A variable of a v7.3 file: HDF5, with reversed axes and complex numbers as records."""

    drops_trailing_ones = True

    def __init__(self, path: Path, variable: str | None) -> None:
        with h5py.File(path, "r") as file:
            name = choose_variable([name for name in file if not name.startswith("#")], variable)
            node = file[name]
            _check_matlab_class(name, _matlab_class(node))
            if node.attrs.get("MATLAB_empty"):
                raise Refusal(f"the array {name!r} is empty")
            dtype = node.dtype["real"] if _is_complex_record(node.dtype) else node.dtype
            check_numeric(dtype)
            self.shape, self.variable = node.shape[::-1], name
        self.single_precision = is_single(dtype)
        self._path = path

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with h5py.File(self._path, "r") as file:
            yield partial(self._take, file[self.variable])

    def _take(self, dataset: h5py.Dataset, index: Index) -> Block:
        stored = take(dataset, index[::-1])
        if not _is_complex_record(stored.dtype):
            return stored.T
        values = np.empty(stored.shape, np.complex64 if self.single_precision else np.complex128)
        values.real, values.imag = stored["real"], stored["imag"]
        return values.T


def open_mat(path: Path, variable: str | None) -> StoredArray:
    refuse_pickle(path)
    return (_Matlab73Array if h5py.is_hdf5(path) else _Matlab5Array)(path, variable)


def _is_complex_record(dtype: np.dtype) -> bool:
    return set(dtype.names or ()) == {"real", "imag"}


def _matlab_class(node: h5py.Dataset | h5py.Group) -> str:
    if isinstance(node, h5py.Group):
        return "sparse" if "MATLAB_sparse" in node.attrs else "struct"
    kind = node.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _check_matlab_class(name: str, kind: str) -> None:
    if kind not in _MATLAB_NUMBERS:
        raise Refusal(
            f"{name!r} is a MATLAB {kind} array; save the channels as one full numeric array"
        )
