"""Open one numeric array by its file's suffix, with every failure turned into a ValueError."""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py

from jcran.network.files.hdf5_files import OCTAVE_ADVICE, hdf5_variables
from jcran.network.files.matlab_files import matlab5_variables
from jcran.network.files.numpy_files import npz_variables, open_npy
from jcran.network.files.stored import Reader, Refusal, StoredArray
from jcran.network.files.variables import Group, Variable, find

_OCTAVE_MARKS = (b"# Created by Octave", b"# name: ", b"Octave-1-")
_GZIP_MARK, _PICKLE_MARK = b"\x1f\x8b", b"\x80"


@contextmanager
def _decoding() -> Iterator[None]:
    """Turn the many ways in which a decoder can fail into one ValueError."""
    try:
        yield
    except Refusal:
        raise
    except FileNotFoundError as error:
        raise Refusal("no such file") from error
    except PermissionError as error:
        raise Refusal("no permission to read the file") from error
    except MemoryError:
        raise
    except Exception as error:
        raise Refusal(f"truncated, damaged or not in its suffix's format ({error})") from error


@contextmanager
def _mat_variables(path: Path) -> Iterator[Group]:
    if h5py.is_hdf5(path):
        with hdf5_variables(path) as variables:
            yield variables
    else:
        with path.open("rb") as stream:
            yield matlab5_variables(stream)


_CONTAINERS = {
    ".npz": npz_variables,
    ".mat": _mat_variables,
    ".h5": hdf5_variables,
    ".hdf5": hdf5_variables,
}
SUFFIXES = (".npy", *_CONTAINERS)


def _refuse_by_content(path: Path) -> None:
    """Octave's `save` writes text unless told otherwise, under any suffix."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    if start.startswith(_GZIP_MARK):
        start = zlib.decompressobj(wbits=31).decompress(start, 32)
    if start.startswith(_OCTAVE_MARKS):
        raise Refusal(f"this is Octave's own text or binary format; {OCTAVE_ADVICE}")
    if start.startswith(_PICKLE_MARK):
        raise Refusal("this is a pickled file, which is never loaded; use numpy.save")
    if not start:
        raise Refusal("the file is empty")


def open_array(path: Path, variable: Variable) -> tuple[str, StoredArray]:
    """The array ``variable`` of a file with its full name, or a ValueError that gives the cause."""
    suffix = path.suffix.lower()
    with _decoding():
        if path.is_dir():
            raise Refusal("this is a directory, not a file")
        _refuse_by_content(path)
        if suffix not in SUFFIXES:
            raise Refusal(f"unknown suffix {path.suffix!r}; use one of {', '.join(SUFFIXES)}")
        if suffix in _CONTAINERS:
            with _CONTAINERS[suffix](path) as variables:
                name, array = find(variables, variable)
        elif variable is None:
            name, array = "", open_npy(path)
        else:
            raise Refusal(f"a .npy file holds one unnamed array; leave out `variable`={variable!r}")
    if 0 in array.shape:
        raise Refusal(f"the array is empty: its shape is {array.shape}")
    if not array.shape:
        raise Refusal("the array is a single number, with no axes")
    return name, array


@contextmanager
def open_reader(array: StoredArray) -> Iterator[Reader]:
    """``array.reader()``, with damage that only reading reveals reported as a ValueError."""
    with ExitStack() as stack:
        with _decoding():
            reader = stack.enter_context(array.reader())
        yield _decoding()(reader)
