"""Counting what the accelerators' program does, by running it on the CPU under JAX's profiler.

A launch is an operation that XLA runs. A host wait is a branch, or a test of a loop whose length is
not known beforehand. A GPU's compiler fuses more than a CPU's, so it should launch fewer.
"""

import collections
import contextlib
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

from jcran.compute import compiler

_INSTRUCTION = re.compile(r"\s*(ROOT )?%([\w.-]+) = .*? ([a-z][\w-]*)\((.*)")
_NO_LAUNCH = {"while", "conditional", "call"}


class Counts(NamedTuple):
    launches: float
    host_waits: float


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[list[Any]]:
    """jcran takes the CPU for an accelerator. The list gets every kernel compiled meanwhile."""
    kernels: list[Any] = []
    compile_ = jax.stages.Lowered.compile
    options = compiler.cpu_options()
    # Otherwise a CPU runs a small loop as one operation, and a scatter as a loop.
    options.pop("xla_cpu_use_fusion_emitters", None)
    options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"

    def recorded(lowered: Any, *_: Any) -> Any:
        kernels.append(compile_(lowered, options))
        return kernels[-1]

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax.stages.Lowered, "compile", recorded),
    ):
        yield kernels


def count(run: Callable[[], Any], program_text: str) -> Counts:
    """`run` calls the compiled program of this text."""
    times_run = _operations_run(run)
    kinds, roots, tests = {}, {}, []
    for computation in program_text.split("\n\n"):
        name = re.match(r"(?:ENTRY )?%([\w.-]+)", computation.strip())
        for found in filter(None, map(_INSTRUCTION.match, computation.splitlines())):
            is_root, instruction, kinds[found[2]], rest = found.groups()
            if is_root and name:
                roots[name[1]] = instruction
            if kinds[instruction] == "while" and "known_trip_count" not in rest:
                tests += re.findall(r"condition=%([\w.-]+)", rest)
    waits = [name for name, kind in kinds.items() if kind == "conditional"]
    waits += [roots[test] for test in tests]
    return Counts(
        sum(times_run[name] for name, kind in kinds.items() if kind not in _NO_LAUNCH),
        sum(times_run[name] for name in waits),
    )


def _operations_run(run: Callable[[], Any]) -> collections.Counter[str]:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as directory:
        with jax.profiler.trace(directory, profiler_options=options):
            run()
        (path,) = Path(directory).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        return collections.Counter(
            event.name for plane in planes for line in plane.lines for event in line.events
        )
