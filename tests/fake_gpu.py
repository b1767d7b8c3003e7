"""Taking the CPU for an accelerator, so that the vectorised program runs on it."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from jcran.compute import compiler


@contextlib.contextmanager
def recording(options: dict[str, Any] | None = None) -> Iterator[list[Any]]:
    """The list gets every kernel that is compiled meanwhile, with `options` if they are given."""
    kernels: list[Any] = []
    compile_ = jax.stages.Lowered.compile

    def recorded(lowered: Any, own: Any = None) -> Any:
        kernels.append(compile_(lowered, options or own))
        return kernels[-1]

    with mock.patch.object(jax.stages.Lowered, "compile", recorded):
        yield kernels


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[list[Any]]:
    """`recording`, while jcran takes the CPU for an accelerator."""
    options = compiler.cpu_options()
    # Otherwise a CPU runs a small loop as one operation, and a scatter as a loop.
    options.pop("xla_cpu_use_fusion_emitters", None)
    options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
    with mock.patch.object(jax, "default_backend", lambda: "gpu"), recording(options) as kernels:
        yield kernels


def planned_bytes(kernel: Any) -> int:
    """All the memory that XLA plans for one call."""
    plan = kernel.memory_analysis()
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
