"""Compiling a function of one drop into a program for several, and keeping it for the next call.

A process keeps the programs that it used last, and fewer where they would fill most of Linux's
`vm.max_map_count`. If that is not enough, as with host code on many shapes, it clears JAX's caches.
"""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jcran.compute import exports

Kernel = Callable[[Any, Any], Any]  # of one drop, and of what all drops share

_BYTES_A_CALL, _MOST_DROPS_A_CALL = 2**19, 64
_MOST_KEPT, _USABLE_SHARE_OF_MAPPINGS = 256, 0.75
# The settings of XLA that suit our kernels on a CPU. They change the speed and the rounding.
_OPTIONS = {
    # XLA's newer emitters take twice as long to compile these kernels, and run them more slowly.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # The highest level compiles a fifth longer, for no more speed.
    "xla_backend_optimization_level": 2,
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


class Signature(NamedTuple):
    """All that decides a program. `structure` and `shapes` are those of (one drop, shared).

    `size` is the drops in a call. It is None for a core that takes them in turn.
    """

    kernel: Kernel
    structure: Any
    shapes: tuple
    double: bool
    devices: tuple
    size: int | None


class Program(NamedTuple):
    """`run` takes the leaves of `size` drops and of what they share, then how many to compute."""

    run: Any
    size: int


_programs: dict[Signature, Any] = {}
_lock = threading.RLock()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def precision(double: bool) -> Iterator[None]:
    """Float64 or float32, with products that an accelerator does not round to TF32 or bfloat16.

    It must surround all of a kernel's tracing and lowering, since JAX traces a function's own rule
    for `vmap` or `jvp` only after that function has returned.
    """
    with jax.enable_x64(double), jax.default_matmul_precision("highest"):
        yield


def map_drops(kernel: Kernel, drops: Any, shared: Any, vectorise: bool) -> Any:
    """`kernel(drop, shared)` over the leading axis of `drops`, for use inside `jit`.

    Accelerators want `vectorise`. A CPU core is faster on one drop at a time, which fits its cache.
    """
    if vectorise:
        return jax.vmap(kernel, (0, None))(drops, shared)
    return jax.lax.map(lambda drop: kernel(drop, shared), drops)


def program_for(signature: Signature, compiling: Callable[[], AbstractContextManager]) -> Program:
    """The program, compiled within `compiling` unless this process still has it."""
    with _lock:
        if _programs.get(signature) is None:
            make_room_for(signature)
            with compiling():
                _programs[signature] = _compile(signature)
        return _programs[signature]


def make_room_for(signature: Signature) -> None:
    """Before a new kernel, forget all programs if they have become too many.

    A CPU kernel takes hundreds of memory mappings, and Linux allows a process about 65,000.
    """
    if signature in _programs:
        return
    crowded = len(_programs) >= _MOST_KEPT
    with contextlib.suppress(OSError):
        crowded |= mapping_count() > _USABLE_SHARE_OF_MAPPINGS * mapping_limit()
    if crowded:
        forget_programs()
    _programs[signature] = None


def forget_programs() -> None:
    _programs.clear()
    jax.clear_caches()


def mapping_count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def mapping_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _compile(signature: Signature) -> Program:
    kernel, structure, shapes, double, devices, size = signature
    drop, shared = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])

    def trace() -> tuple[Any, list[jax.ShapeDtypeStruct]]:
        if size is None:
            run, count = _one_by_one(kernel, drop, shared)
        else:
            run, count = _over_devices(kernel, devices), size
        drops = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), drop)
        leaves = jax.tree.leaves((drops, shared, jax.ShapeDtypeStruct((), np.int32)))
        return jax.jit(lambda *flat: run(*structure.unflatten(flat[:-1]), flat[-1])), leaves

    with precision(double), _without_collecting():
        if size is None:
            description = repr((kernel.__name__, structure, shapes, double))
            function, arguments = exports.stored_or_traced(description, trace)
        else:
            function, arguments = trace()
        lowered = _named(function, kernel.__name__).lower(*arguments)
        run = _compile_for_cpu(lowered) if on_cpu() else lowered.compile()
    return Program(run, len(arguments[0]))


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector. Tracing makes many objects that live on, and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _named(function: Callable, name: str) -> Any:
    """Jit under the kernel's name, which JAX's logs, profiles and cache then show."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = name.lstrip("_")
    return jax.jit(call)


def _one_by_one(kernel: Callable, drop: Any, shared: Any) -> tuple[Any, int]:
    """A call takes several small drops, since it costs Python about as much as one of them."""
    traced = jax.jit(kernel, inline=True)
    result = traced.eval_shape(drop, shared)
    drop_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((drop, result)))
    size = min(max(_BYTES_A_CALL // drop_bytes, 1), _MOST_DROPS_A_CALL)

    def run(drops: Any, shared: Any, count: Any) -> Any:
        def add(index: Any, results: Any) -> Any:
            new = traced(jax.tree.map(lambda leaf: leaf[index], drops), shared)
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, results, new)

        blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), result)
        return jax.lax.fori_loop(np.int32(0), count, add, blank)

    return run, size


def _over_devices(kernel: Kernel, devices: tuple) -> Any:
    def run(drops: Any, shared: Any, count: Any) -> Any:
        return map_drops(kernel, drops, shared, vectorise=not on_cpu())

    if len(devices) == 1:
        return run
    mesh = Mesh(devices, ("drop",))
    specs = PartitionSpec("drop"), PartitionSpec(), PartitionSpec()
    return jax.jit(
        jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False),
        in_shardings=tuple(jax.NamedSharding(mesh, spec) for spec in specs),
    )


def cpu_options() -> dict[str, Any]:
    """The settings that this version of XLA knows, and that XLA_FLAGS does not make itself."""
    flags = os.environ.get("XLA_FLAGS", "")
    own = {name: value for name, value in _OPTIONS.items() if f"--{name}=" not in flags}
    return {name: value for name, value in own.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({name: value})
        return True
    return False


def _compile_for_cpu(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    options = cpu_options()
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # XLA cannot keep a barrier inside a tiny loop, which a user's own method may have.
        if "opt-barrier" not in str(error):
            raise
        options.pop("xla_disable_hlo_passes", None)
        return lowered.compile(options)
