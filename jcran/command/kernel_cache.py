"""Keeping compiled kernels between runs, in JAX's persistent cache, and traced ones beside it."""

import contextlib
import importlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jcran.compute import exports

_UNREADABLE = "Error reading persistent compilation cache entry for "


@contextlib.contextmanager
def using(enabled: bool, typed_in: Path) -> Iterator[list[str]]:
    """Use the cache within the block, or do without where it cannot be written. Yields warnings."""
    config: Any = jax.config
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    place, doubts = str(config.jax_compilation_cache_dir or home / "jcran"), []
    if "://" not in (place := place.removeprefix("file://")):
        place = str(typed_in / os.path.expanduser(place))
        enabled = enabled and _is_usable(Path(place), config.jax_compilation_cache_dir is not None)
    elif enabled and not _reaches_buckets():
        enabled = False
        doubts.append(
            f"kernels are not cached, because JAX_COMPILATION_CACHE_DIR is {place}, "
            "for which JAX needs: pip install 'etils[epath,epath-gcs]'"
        )
    settings = {
        "jax_compilation_cache_dir": place if enabled else None,
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    before = {name: getattr(config, name) for name in settings}
    try:
        _apply(settings)
        folder = Path(place) if enabled and "://" not in place else None
        with _discarding_damaged_entries(place), exports.kept_in(folder):
            yield doubts
    finally:
        _apply(before)


def _reaches_buckets() -> bool:
    with contextlib.suppress(ImportError):
        return bool(importlib.import_module("etils.epath"))
    return False


def _is_usable(directory: Path, chosen: bool) -> bool:
    """Whether it can be written to. A cache that the user chose need only be readable."""
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
    return directory.is_dir() and os.access(directory, os.R_OK if chosen else os.W_OK)


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


@contextlib.contextmanager
def _discarding_damaged_entries(place: str) -> Iterator[None]:
    """When JAX warns that it cannot read a kernel, delete the entries of that name.

    JAX never overwrites an entry, so one that a kill cut short would stay useless for ever.
    """
    show = warnings.showwarning

    def discard_or_show(message: Any, *details: Any) -> None:
        if not (found := re.match(_UNREADABLE + r"'(\w+)'", str(message))):
            return show(message, *details)
        folder = importlib.import_module("etils.epath").Path if "://" in place else Path
        with contextlib.suppress(OSError):
            for entry in folder(place).glob(f"{found[1]}-*-cache"):
                entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = discard_or_show  # type: ignore[assignment]
        yield
