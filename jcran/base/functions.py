"""Users' own functions: finding them, naming them, and hashing their traced programs."""

import contextlib
import functools
import hashlib
import inspect
import pkgutil
import re
import sysconfig
import traceback
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jcran.base import checks

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    sysconfig.get_path("scripts") + "/",
    str(Path(__file__).parents[1]) + "/",
)


def imported(key: str, dotted_name: str) -> Callable:
    try:
        function = pkgutil.resolve_name(dotted_name)
    except Exception as error:
        raise ValueError(f"{key} {dotted_name} cannot be imported: {describe(error)}") from error
    if not callable(function):
        raise ValueError(f"{key} {dotted_name} must be a function, not {type(function).__name__}")
    return function


def in_library(path: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to jcran."""
    installed = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return bool(installed) or path.startswith((*_LIBRARIES, "<frozen"))


def describe(error: Exception) -> str:
    """The error on one line, with the last place in the user's own code that it passed."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not in_library(frame.filename)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]]).rstrip(".") + place


def name_of(function: Callable) -> str:
    """The function's own name, with any plain keywords that `functools.partial` has given it."""
    if isinstance(function, functools.partial) and not hasattr(function, "__name__"):
        given = [f"{k}={v!s}" for k, v in function.keywords.items() if isinstance(v, _PLAIN)]
        name = name_of(function.func) + f"({','.join(given)})" * bool(given)
    else:
        name = str(getattr(function, "__name__", type(function).__name__)).strip("<>")
    return name.replace("/", "_") or "own"


def needed_arguments(function: Callable, offered: Collection[str]) -> tuple[str, ...]:
    """Those of the names for which it has a parameter without a default."""
    with contextlib.suppress(TypeError, ValueError):  # no signature
        parameters = inspect.signature(function).parameters.values()
        return tuple(p.name for p in parameters if p.name in offered and p.default is p.empty)
    return ()


def with_needed_arguments(function: Callable, **offered: Any) -> Callable:
    needed = {name: offered[name] for name in needed_arguments(function, offered)}
    return functools.partial(function, **needed) if needed else function


def hash_of_program(program: ClosedJaxpr) -> str:
    """Hash a traced function by its lowered text, which holds all constants that are not traced.

    What a callback computes cannot be seen, so a program with one never hashes alike twice.
    """
    traced = [jax.typeof(each) for each in program.consts if checks.is_traced(each)]

    def run(captured: list, *arguments: Any) -> Any:
        values = iter(captured)
        constants = [next(values) if checks.is_traced(each) else each for each in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, constants, *arguments)

    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (traced, *program.in_avals)
    )
    text = jax.jit(run, keep_unused=True).lower(*shapes).as_text()
    return checksum(uuid.uuid4() if re.search(r"custom_call @\w*callback", text) else text)


def checksum(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
