"""Arrays in .npy and .npz files."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jcran.network.files.slicing import Block, Index, take, take_from_stream
from jcran.network.files.stored import (
    Reader,
    Refusal,
    StoredArray,
    as_numbers,
    number_type,
)
from jcran.network.files.variables import Group, Member

_ZIP_ENTRY = struct.Struct("<26xHH")  # Ends with the lengths of the two fields that follow it.


class _NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype
    length: int


def _read_npy_header(stream: IO[bytes], size: int) -> _NpyHeader:
    """Parse and check the header of ``size`` bytes in the .npy format."""
    npy = np.lib.format
    parse = (
        npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    )
    shape, column_major, dtype = parse(stream)
    number_type(dtype)
    needed = stream.tell() + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise Refusal(f"truncated: shape {shape} needs {needed} bytes, but there are {size}")
    return _NpyHeader(shape, column_major, dtype, stream.tell())


class _MappedArray(StoredArray):
    """Uncompressed .npy data that begins ``start`` bytes into a file."""

    def __init__(self, path: Path, header: _NpyHeader, start: int) -> None:
        self.shape, self.dtype = header.shape, number_type(header.dtype)
        self._path, self._header, self._offset = path, header, start + header.length

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        yield self._take

    def _take(self, index: Index) -> Block:
        # One map per block: the pages of a longer-lived one would pile up in resident memory.
        order: Any = "F" if self._header.column_major else "C"
        mapped = np.memmap(self._path, self._header.dtype, "r", self._offset, self.shape, order)
        return as_numbers(np.array(take(mapped, index)))


class _CompressedArray(StoredArray):
    """A compressed member of an .npz archive."""

    def __init__(self, path: Path, name: str, header: _NpyHeader) -> None:
        self.shape, self.dtype = header.shape, number_type(header.dtype)
        self._path, self._name, self._header = path, name, header

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        with zipfile.ZipFile(self._path) as archive, archive.open(self._name) as stream:
            yield partial(self._take, stream)

    def _take(self, stream: IO[bytes], index: Index) -> Block:
        shape, column_major, dtype, offset = self._header
        if column_major:
            return as_numbers(take_from_stream(stream, offset, shape[::-1], dtype, index[::-1])).T
        return as_numbers(take_from_stream(stream, offset, shape, dtype, index))


def open_npy(path: Path) -> StoredArray:
    with path.open("rb") as stream:
        return _MappedArray(path, _read_npy_header(stream, path.stat().st_size), 0)


@contextmanager
def npz_variables(path: Path) -> Iterator[Group]:
    with zipfile.ZipFile(path) as archive:
        yield {
            name.removesuffix(".npy"): Member(partial(_open_member, path, archive, name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }


def _open_member(path: Path, archive: zipfile.ZipFile, name: str) -> StoredArray:
    member = archive.getinfo(name)
    with archive.open(member) as stream:
        header = _read_npy_header(stream, member.file_size)
    if member.compress_type == zipfile.ZIP_STORED:
        return _MappedArray(path, header, _member_start(path, member))
    return _CompressedArray(path, name, header)


def _member_start(path: Path, member: zipfile.ZipInfo) -> int:
    """The position in the archive of a member's first byte."""
    with path.open("rb") as stream:
        stream.seek(member.header_offset)
        field_lengths = _ZIP_ENTRY.unpack(stream.read(_ZIP_ENTRY.size))
        return stream.tell() + sum(field_lengths)
