"""One clear message for each kind of mistake, in place of a traceback."""

import contextlib
import dataclasses
import errno
import os
import re
import sys
from collections.abc import Iterator

from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from jcran.base import schema
from jcran.command import arguments
from jcran.network.parameters import FileScenario, Radio
from jcran.simulation.schedulers import SCHEDULERS

_USER_ERRORS = (ValueError, OSError, HydraException, OmegaConfBaseException)
# Read on import: the command then sets the variable itself, to be handed Hydra's exceptions.
_WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"
_MAKE_ROOM = ". Finished chunks are kept: make room, and run again in the same directory"
# Keys that exist only once a group's choice brings them.
_NEEDS = {
    f"scheduler.{key}": f"scheduler={name}"
    for name, kind in SCHEDULERS.items()
    for key in kind.keys
}
_NEEDS |= {
    f"scenario.{field.name}": "scenario=file"
    for field in dataclasses.fields(FileScenario)[len(dataclasses.fields(Radio)) :]
}


@contextlib.contextmanager
def exit_on_mistake() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _WANTS_TRACEBACK or not is_foreseen(error):
            raise
        sys.exit(f"jcran: {explain(error)}")


def is_foreseen(error: Exception) -> bool:
    """Whether it is the user's mistake. Any other error is a fault, and keeps its traceback."""
    return isinstance(error, _USER_ERRORS) or _is_out_of_memory(error)


def _is_out_of_memory(error: BaseException) -> bool:
    words = "RESOURCE_EXHAUSTED|[Oo]ut of memory|can't start new thread"
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and re.search(words, str(error)) is not None
    )


def explain(error: BaseException) -> str:
    if _is_out_of_memory(error):
        return "out of memory. Finished chunks are kept: lower chunk_size or memory_limit_gb"
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        return text + _MAKE_ROOM * (error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
    if isinstance(error, OverrideParseException):
        reason = str(error.message).splitlines()[0]
        return (
            f"cannot read {error.override} ({reason}). "
            f"If the value is text, type {arguments.for_the_shell(error.override)}"
        )
    cause = error.__cause__
    if (parent := getattr(cause, "parent_node", None)) is not None and "not in struct" in str(
        cause
    ):
        typed = re.search(r"Could not override '(.*?)'", str(error))
        key = typed[1] if typed else str(getattr(cause, "full_key", ""))
        if key in _NEEDS:
            return f"{key} needs {_NEEDS[key]}"
        groups = ["experiment"] if "hydra" in parent else []
        return str(schema.unknown_key(key, [*map(str, parent), *groups]))
    text = str(error).split("Config search path:")[0].split("\n    full_key")[0].strip()
    if cause is not None and isinstance(error, HydraException):
        text += f": {explain(cause)}"
    return text
