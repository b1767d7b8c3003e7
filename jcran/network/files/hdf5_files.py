"""Arrays in HDF5 files: plain ones, MATLAB's v7.3, and Octave's `save -hdf5`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from jcran.network.files import stored
from jcran.network.files.matlab_files import CONTAINERS, check_class
from jcran.network.files.slicing import take
from jcran.network.files.stored import Reader, Refusal, StoredArray
from jcran.network.files.variables import Group, Member, Node, stack

OCTAVE_ADVICE = "save it again in Octave with: save -v7 FILE.mat"
Item: TypeAlias = h5py.Dataset | h5py.Group


def _array(path: Path, dataset: h5py.Dataset, column_major: bool) -> StoredArray:
    """MATLAB and Octave are `column_major`: HDF5 lists their axes backwards."""
    if dataset.dtype.hasobject or dataset.shape is None:
        raise Refusal("the array is not numeric")
    if Path(dataset.file.filename) != path:
        raise Refusal(f"this is a link into another file: read {dataset.file.filename} itself")
    reader = partial(_read_dataset, path, dataset.name, column_major)
    shape = dataset.shape[::-1] if column_major else dataset.shape
    return StoredArray(shape, stored.number_type(dataset.dtype), reader, column_major)


@contextmanager
def _read_dataset(path: Path, name: str, column_major: bool) -> Iterator[Reader]:
    with h5py.File(path, "r") as file:
        yield stored.reader_of(partial(take, file[name]), column_major)


@contextmanager
def hdf5_variables(path: Path) -> Iterator[Group]:
    """The file's own marks say who wrote it, and so the order of the axes. Its suffix does not."""
    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    with h5py.File(path, "r") as file:
        yield _members(file, partial(_matlab_node if from_matlab else _plain_node, path))


def _members(group: h5py.Group, to_node: Callable[[Item], Node]) -> Group:
    items = {name: group.get(name) for name in group if not name.startswith("#")}
    return {
        name: Member(
            partial(to_node, item),
            isinstance(item, h5py.Group) or h5py.check_ref_dtype(item.dtype) is not None,
        )
        for name, item in items.items()
        if isinstance(item, Item)
    }


def _plain_node(path: Path, item: Item) -> Node:
    if "MATLAB_class" in item.attrs:
        return _matlab_node(path, item)
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        return _octave_node(path, item)
    if isinstance(item, h5py.Group):
        return _members(item, partial(_plain_node, path))
    array = _array(path, item, column_major=False)
    if path.suffix.lower() == ".mat" and item.ndim > 1 and item.size > 1:
        raise Refusal(
            "this is plain HDF5 and no MATLAB file, so its axes may be in NumPy's order or in "
            f"MATLAB's, which is the reverse. Rename it to {path.with_suffix('.h5').name}, and let "
            f"`layout` name the axes of the shape {array.shape}"
        )
    return array


def _octave_node(path: Path, item: h5py.Group) -> Node:
    kind, value = _text(item["type"][()]), item["value"]
    if kind == "scalar struct":
        return _members(value, partial(_octave_node, path))
    numeric = kind.endswith((" matrix", "scalar")) or kind == "matrix"
    special = any(word in kind for word in ("bool", "sparse", "diagonal", "permutation"))
    if not numeric or special or "OCTAVE_EMPTY_MATRIX" in item.attrs:
        raise Refusal(f"this Octave {kind} cannot be read from HDF5; {OCTAVE_ADVICE}")
    return _array(path, value, column_major=True)


def _matlab_node(path: Path, item: Item, in_cell: bool = False) -> Node:
    if isinstance(item, h5py.Group):
        check_class("sparse" if "MATLAB_sparse" in item.attrs else _class(item, "struct"))
        return _members(item, partial(_matlab_node, path, in_cell=in_cell))
    if item.attrs.get("MATLAB_empty"):
        if in_cell:
            return stored.loaded(np.zeros((0, 0)))
        raise Refusal("the array is empty")
    # A field of a struct array is stored as a cell is, but has no class.
    if h5py.check_ref_dtype(item.dtype) is not None and _class(item, "cell") in CONTAINERS:
        references = item[()].T
        if not all(references.flat):
            raise Refusal("this MATLAB cell has elements that were never set")
        elements = [_matlab_node(path, item.file[each], True) for each in references.flat]
        return stack(references.shape, elements)
    check_class(_class(item, "double"))
    if in_cell:
        stored.number_type(item.dtype)
        return stored.loaded(stored.as_numbers(item[()]).T)
    return _array(path, item, column_major=True)


def _class(item: Item, default: str) -> str:
    return _text(item.attrs.get("MATLAB_class", default))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
