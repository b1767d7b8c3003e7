"""Open one numeric array by its file's suffix, with every failure turned into a ValueError."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import scipy.io

from jcran.network.files.matlab_files import open_mat
from jcran.network.files.numpy_files import open_npy, open_npz
from jcran.network.files.stored import Reader, Refusal, StoredArray

_DECODER_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    OSError,
    EOFError,
    RuntimeError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
    scipy.io.matlab.MatReadError,
)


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
    except _DECODER_ERRORS as error:
        raise Refusal(f"truncated, damaged or not in its suffix's format ({error})") from error


def open_array(path: Path, variable: str | None) -> StoredArray:
    """Describe the array ``variable`` of a file, or raise a ValueError that gives the cause."""
    openers = {".npy": open_npy, ".npz": open_npz, ".mat": open_mat}
    with _decoding():
        if path.is_dir():
            raise Refusal("this is a directory, not a file")
        size = path.stat().st_size
        if path.suffix.lower() not in openers:
            raise Refusal(f"unknown suffix {path.suffix!r}; use one of {', '.join(openers)}")
        if size == 0:
            raise Refusal("the file is empty")
        array = openers[path.suffix.lower()](path, variable)
    if 0 in array.shape:
        raise Refusal(f"the array is empty: its shape is {array.shape}")
    if not array.shape:
        raise Refusal("the array is a single number, with no axes")
    return array


@contextmanager
def open_reader(array: StoredArray) -> Iterator[Reader]:
    """``array.reader()``, with damage that only reading reveals reported as a ValueError."""
    with ExitStack() as stack:
        with _decoding():
            reader = stack.enter_context(array.reader())
        yield _decoding()(reader)
