"""The compiled kernels that this process keeps in memory."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

Program = TypeVar("Program")

MOST_KEPT = 256
_USABLE_SHARE = 0.75

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def kept_or_compiled(key: Hashable, compile_: Callable[[], Program]) -> Program:
    """Those unused for longest are let go when room is needed."""
    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
        while len(_programs) >= MOST_KEPT:
            _programs.popitem(last=False)
        _free_mappings()
    program = compile_()
    with _lock:
        _programs[key] = program
    return program


def _free_mappings() -> None:
    """Let go of kernels while memory mappings are short: ours first, then those that JAX keeps."""
    while _short_of_mappings():
        if not _programs:
            jax.clear_caches()
            return
        _programs.popitem(last=False)


def _short_of_mappings() -> bool:
    """A CPU kernel takes hundreds of memory mappings, and Linux allows a process about 65,000."""
    with contextlib.suppress(OSError):
        return mapping_count() > _USABLE_SHARE * mapping_limit()
    return False


def mapping_count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def mapping_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
