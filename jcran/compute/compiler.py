"""The settings of XLA that suit our kernels on a CPU. They change the speed and the rounding."""

import contextlib
import functools
from typing import Any

import jax

_OPTIONS = {
    # XLA's newer emitters take twice as long to compile these kernels, and run them more slowly.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Every core has a drop of its own, and each call pays for the pages that it touches.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # This library's sums, and the rewriter's below, store all of their terms first.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The second pass would remove every `linalg.materialize` before it has had its effect.
    # The third is slow on nested loops, and makes none of ours faster.
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,cse_barrier_expander,while-loop-invariant-code-motion"
    ),
}


def cpu_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    return {name: value for name, value in _OPTIONS.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({name: value})
        return True
    return False


def compile_for_cpu(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    options = cpu_options()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA cannot keep a barrier inside a tiny loop, which a user's own method may have.
        if "opt-barrier" not in str(error):
            raise
        options.pop("xla_disable_hlo_passes", None)
        return lowered.compile(options)
