"""Keeping compiled kernels between runs, in JAX's persistent cache."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache
from jax._src import path as jax_path

from jcran.command.patching import wrapped


@contextlib.contextmanager
def using(enabled: bool, typed_in: Path) -> Iterator[list[str]]:
    """Where no cache can be written, do without. Yields any warnings."""
    config: Any = jax.config
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    place, warnings = str(config.jax_compilation_cache_dir or home / "jcran"), []
    if "://" not in (place := place.removeprefix("file://")):
        place = str(typed_in / os.path.expanduser(place))
        enabled = enabled and _is_usable(Path(place), config.jax_compilation_cache_dir is not None)
    elif enabled and not jax_path.epath_installed:
        enabled = False
        warnings.append(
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
        with wrapped(compilation_cache, "get_executable_and_time", _or_discard):
            yield warnings
    finally:
        _apply(before)


def _is_usable(directory: Path, chosen: bool) -> bool:
    """A cache that the user chose is worth reading even if it cannot be added to."""
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
    return directory.is_dir() and os.access(directory, os.R_OK if chosen else os.W_OK)


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _or_discard(read: Callable, key: str, *arguments: Any, **keywords: Any) -> Any:
    """JAX never overwrites an entry, so one that a kill cut short would stay useless for ever."""
    try:
        return read(key, *arguments, **keywords)
    except Exception:
        folder = jax_path.Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
        (folder / f"{key}-cache").unlink(missing_ok=True)
        return None, None
