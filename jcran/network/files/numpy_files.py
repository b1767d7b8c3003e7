"""Arrays in .npy and .npz files, of which only the part that is asked for is read."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jcran.network.files.slicing import take, take_from_stream
from jcran.network.files.stored import Reader, Refusal, StoredArray, number_type, reader_of
from jcran.network.files.variables import Group, Member


def _array(path: Path, stream: IO[bytes], size: int, compressed: str | None = None) -> StoredArray:
    """The `size` bytes that come next in the stream: of the file, or of its `compressed` member."""
    end, version = stream.tell() + size, npy.read_magic(stream)
    parse = npy.read_array_header_1_0 if version[0] == 1 else npy.read_array_header_2_0
    shape, backwards, dtype = parse(stream)
    numbers, needed = number_type(dtype), stream.tell() + math.prod(shape) * dtype.itemsize
    if end < needed:
        raise Refusal(f"truncated: shape {shape} needs {needed} bytes, but there are {end}")
    place = stream.tell(), shape[::-1] if backwards else shape, dtype
    return StoredArray(shape, numbers, partial(_read, path, compressed, backwards, place))


@contextmanager
def _read(path: Path, compressed: str | None, backwards: bool, place: tuple) -> Iterator[Reader]:
    if compressed is None:
        offset, shape, dtype = place
        # One map for each block: the pages of a longer-lived one would pile up in memory.
        mapped = partial(np.memmap, path, dtype, "r", offset, shape)
        yield reader_of(lambda index: np.array(take(mapped(), index)), backwards)
    else:
        with zipfile.ZipFile(path) as archive, archive.open(compressed) as stream:
            yield reader_of(partial(take_from_stream, stream, *place), backwards)


def open_npy(path: Path) -> StoredArray:
    with path.open("rb") as stream:
        return _array(path, stream, path.stat().st_size)


@contextmanager
def npz_variables(path: Path) -> Iterator[Group]:
    def open_member(member: zipfile.ZipInfo) -> StoredArray:
        with archive.open(member) as stream:  # which leaves the file at the member's first byte
            if member.compress_type == zipfile.ZIP_STORED:
                return _array(path, file, member.file_size)
            return _array(path, stream, member.file_size, member.filename)

    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = (each for each in archive.infolist() if each.filename.endswith(".npy"))
        yield {each.filename[:-4]: Member(partial(open_member, each)) for each in members}
