"""Writing files so that a crash or a full disk leaves the old one or the new one, never a part."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PARTIAL = ".partial-"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` once it is written in full."""
    scratch = path.with_name(_PARTIAL + path.name)
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


class DeferringFile(io.FileIO):
    """A new file whose failed writes raise only in `check`, for HDF5, which crashes after one.

    What could not be written is held in memory, so that HDF5 can read it back and close in order.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        try:
            while self._error is None and (done := self.tell() - start) < len(view):
                super().write(view[done:])
        except OSError as error:
            self._error = error.with_traceback(None)  # whose frames would outlive HDF5's buffer
        if self._error is not None:
            self._held.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._held:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0


def remove_partial(directory: Path) -> None:
    """Clear away what a process that was stopped had half written."""
    for path in directory.glob(f"{_PARTIAL}*"):
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
