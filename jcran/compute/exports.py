"""Keeping traced kernels between runs, with `jax.export`.

JAX's persistent cache only saves the compiling, and tracing a solver takes seconds too. Only the
built-in methods on a CPU are kept, until jcran's source, JAX's settings or a library changes. A
program that JAX cannot store exactly is traced in every run.
"""

import contextlib
import hashlib
import importlib.metadata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from jcran.base import storage

# Returns a jitted function of flat arrays, and their shapes.
Tracer = Callable[[], tuple[Any, list[jax.ShapeDtypeStruct]]]
_PACKAGE = Path(__file__).parents[1]
_TRACED_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_THIS_VERSION_ONLY = "jax_export_ignore_forward_compatibility"
_directories: list[Path | None] = [None]  # The last one is in use, on every thread.


@contextlib.contextmanager
def kept_in(directory: Path | None) -> Iterator[None]:
    _directories.append(directory)
    try:
        yield
    finally:
        _directories.pop()


def stored_or_traced(description: str, trace: Tracer) -> tuple[Any, list[jax.ShapeDtypeStruct]]:
    """What `trace` returns. The description and jcran's source must decide all of that."""
    if (path := _path(description)) is None:
        return trace()
    if (exported := _read(path)) is None:
        traced = trace()
        if (exported := _export(*traced)) is None:
            return traced
        _write(path, exported)
    return jax.jit(exported.call), [
        jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.in_avals
    ]


def _export(function: Any, arguments: list[jax.ShapeDtypeStruct]) -> Any:
    """None if the program cannot be stored as it is.

    By default JAX would replace its newest operations by older ones, which round differently.
    """
    before = jax.config.values[_THIS_VERSION_ONLY]
    jax.config.update(_THIS_VERSION_ONLY, True)
    try:
        return jax.export.export(function)(*arguments)
    except (jax.errors.JaxRuntimeError, NotImplementedError, ValueError):
        return None
    finally:
        jax.config.update(_THIS_VERSION_ONLY, before)


def _path(description: str) -> Path | None:
    if (directory := _directories[-1]) is None or (source := _source_digest()) is None:
        return None
    versions = [importlib.metadata.version(name) for name in _TRACED_LIBRARIES]
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    key = repr((description, source, versions, settings))
    return directory / f"{hashlib.sha256(key.encode()).hexdigest()}-traced"


def _source_digest() -> str | None:
    """None if the files may not be the code that is running, as after an edit during a run."""
    digest, started = hashlib.sha256(), psutil.Process().create_time()
    paths = sorted(_PACKAGE.rglob("*.py"))
    with contextlib.suppress(OSError):
        for path in paths:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        if paths and all(path.stat().st_mtime < started for path in paths):
            return digest.hexdigest()
    return None


def _read(path: Path) -> Any:
    """None if the entry is missing or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        checksum, program = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(program).digest() == checksum:
            return jax.export.deserialize(bytearray(program))
    return None


def _write(path: Path, exported: Any) -> None:
    program = exported.serialize()
    with contextlib.suppress(OSError), storage.replacing(path) as scratch:
        scratch.write_bytes(hashlib.sha256(program).digest() + program)
