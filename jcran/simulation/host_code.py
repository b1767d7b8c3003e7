"""Telling whether a user's host code is the method that solved a run's stored drops."""

import contextlib
import copy
import dataclasses
import functools
import importlib.util
import inspect
import json
import sys
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jcran.base.functions import checksum, in_library
from jcran.base.storage import write_text
from jcran.schemes.scheme import Scheme
from jcran.simulation.checkpoint import Chunks, read_json
from jcran.simulation.chunk import ChunkSolver

_RECORD, _SCRIPT = "sources.json", "__main__"
_ROUNDING = {"float64": 1e-6, "float32": 1e-3}  # of the largest rate
_REPEATS = 3  # a random method may well end alike twice


def sources(solver: ChunkSolver) -> dict[str, str]:
    """Checksums of the host methods' definitions and packages, and of the user's loaded modules."""
    found, packages = {}, set()
    for scheme in solver.on_host():
        method: Any = scheme.method_row
        function = method.imported()
        while isinstance(function := inspect.unwrap(function), functools.partial):
            function = function.func
        owner = getattr(function, "__self__", function)
        owner = owner if inspect.isfunction(owner) or inspect.isclass(owner) else type(owner)
        packages.add(str(owner.__module__).partition(".")[0])
        # Code typed at a prompt has no source, and a lambda's would be its whole line.
        with contextlib.suppress(OSError, TypeError):
            if owner.__name__ != "<lambda>":
                found[f"the definition of {method.name}"] = checksum(inspect.getsource(owner))
    for name, module in sys.modules.copy().items() if packages else ():
        path = inspect.getattr_static(module, "__file__", None)  # which wakes no lazy module
        is_file = isinstance(path, str) and module is not sys.modules[_SCRIPT]
        if is_file and (name.partition(".")[0] in packages or not in_library(path)):
            found |= _read(name)
    return dict(sorted(found.items()))


def _read(name: str) -> dict[str, str]:
    """The checksum of the file that a module's name leads to today, if any."""
    with contextlib.suppress(Exception):
        found: Any = sys.modules.get(name) or importlib.util.find_spec(name)
        path = found.__file__ if name in sys.modules else found.origin
        if name != _SCRIPT or not in_library(path):
            return {name: checksum(Path(path).read_bytes())}
    return {}


def record(directory: Path, solver: ChunkSolver) -> None:
    """Keep each source as it was first seen. A method may import a new one at any drop."""
    if solver.on_host():
        found = sources(solver) | _read(_SCRIPT) | _recorded(directory)
        write_text(directory / _RECORD, json.dumps(found, indent=1))


def _recorded(directory: Path) -> dict[str, str]:
    return read_json(directory / _RECORD) if (directory / _RECORD).exists() else {}


def check(directory: Path, solvers: dict[str, ChunkSolver]) -> None:
    """Refuse to add to the drops of another version. With none stored, any version may begin."""
    if not any(Chunks(directory, study).spans() for study in solvers):
        (directory / _RECORD).unlink(missing_ok=True)
    known = _recorded(directory)
    for study, solver in solvers.items():
        now = {name: _read(name).get(name, old) for name, old in known.items()} | sources(solver)
        edited = [name for name, old in known.items() if now[name] != old]
        changes = [f"{name} was edited" for name in edited if name != _SCRIPT]
        for scheme in () if changes else solver.on_host():
            match _solve_again(Chunks(directory, study), solver, scheme):
                case "other":
                    changes.append(f"{scheme.name} gives the stored drops other rates")
                case "random" if _SCRIPT in edited:
                    changes.append(f"the script was edited, and {scheme.name} is random")
        if changes:
            raise ValueError(
                f"{directory} holds a run with another version of your method "
                f"({'; '.join(changes[:4])}): use another directory"
            )
    for solver in solvers.values():
        record(directory, solver)


def _solve_again(
    chunks: Chunks, solver: ChunkSolver, scheme: Scheme
) -> Literal["same", "other", "random"]:
    """How the rates of the first, middle and last stored drops come out."""
    plan, alone = solver.plan, copy.copy(solver)
    study = dataclasses.replace(plan.study, upper_bound=False)
    alone.plan = dataclasses.replace(plan, study=study, cases={scheme: plan.cases[scheme]})
    drops = [(span, drop) for span in chunks.spans() for drop in range(*span)]
    tried = dict.fromkeys(drops[:1] + drops[len(drops) // 2 :][:1] + drops[-1:])

    def solve() -> list[np.ndarray]:
        return [alone.compute(drop, drop + 1)["rate_mbps"][0, 0] for _, drop in tried]

    def agree(*rates: list[np.ndarray]) -> bool:
        both = np.nan_to_num(rates)
        return np.ptp(both, axis=0).max(initial=0) <= _ROUNDING[study.precision] * both.max(
            initial=0
        )

    index, first = list(plan.cases).index(scheme), solve()
    stored = [chunks.load(s, "rate_mbps")["rate_mbps"][drop - s[0], index] for s, drop in tried]
    if agree(first, stored):
        return "same"
    return "other" if all(agree(first, solve()) for _ in range(_REPEATS)) else "random"
