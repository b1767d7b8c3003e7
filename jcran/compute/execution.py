"""Running a function of one drop over a batch, on every core or device of this process."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl
from jax.sharding import Mesh, PartitionSpec

from jcran.compute import programs

Kernel = Callable[[Any, Any, Any], Any]

# XLA's newer CPU emitters take twice as long to compile these kernels, and run them more slowly.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_TINY_DROP_BYTES, _TINY_DROPS_A_CALL = 8192, 16


class Observer(NamedTuple):
    """`compiling` surrounds a compilation. `advance` is told, on any thread, of drops done."""

    compiling: Callable[[], AbstractContextManager] = contextlib.nullcontext
    advance: Callable[[int], object] = lambda count: None


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_threads() -> int:
    """JCRAN_THREADS, or else every core that this process may use."""
    if asked := os.environ.get("JCRAN_THREADS"):
        if not asked.isdecimal() or int(asked) < 1:
            raise ValueError(f"JCRAN_THREADS must be a positive whole number, not {asked!r}")
        return int(asked)
    return available_cores()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def has_float64() -> bool:
    return jax.default_backend() != "tpu"


def check_precision(double: bool) -> None:
    if double and not has_float64():
        raise ValueError(
            "a TPU cannot work in float64: set precision=float32, or give solve a complex64 channel"
        )


def map_drops(kernel: Kernel, static: Hashable, drops: Any, shared: Any, vectorise: bool) -> Any:
    """`kernel(static, drop, shared)` over the leading axis of `drops`, for use inside `jit`.

    Accelerators want `vectorise`. A CPU core is faster on one drop at a time, which fits its cache.
    """
    one = functools.partial(kernel, static)
    if vectorise:
        return jax.vmap(one, (0, None))(drops, shared)
    return jax.lax.map(lambda drop: one(drop, shared), drops)


def run_batch(
    kernel: Kernel,
    static: Hashable,
    drops: Any,
    shared: Any,
    double: bool,
    observer: Observer | None = None,
) -> Any:
    """`map_drops` from NumPy arrays to NumPy arrays, with floats cast to one precision.

    Several devices share the batch evenly. With one CPU device, a thread for each core takes drops
    from a queue, so no core waits for a slow drop and the batch size compiles nothing.
    """
    observer = observer or Observer()
    leaves, devices = jax.tree.leaves(drops), tuple(jax.local_devices())
    count, threads = len(leaves[0]), 1
    size = count + -count % len(devices)
    if on_cpu() and len(devices) == 1:
        threads, tiny = cpu_threads(), sum(leaf[0].nbytes for leaf in leaves) < _TINY_DROP_BYTES
        size = _TINY_DROPS_A_CALL if tiny and count >= 4 * _TINY_DROPS_A_CALL else 1
    drops, shared = jax.tree.map(lambda leaf: cast(np.asarray(leaf), double), (drops, shared))

    def arguments(start: int) -> tuple[Any, Any]:
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        return jax.tree.map(lambda leaf: leaf[chosen], drops), shared

    example, structure = jax.tree.flatten(arguments(0))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in example)
    key = kernel, static, structure, shapes, devices, double

    def compile_() -> Callable:
        with observer.compiling():
            return _compile(*key)

    compiled = programs.kept_or_compiled(key, compile_)

    def call(start: int) -> Any:
        with jax.enable_x64(double):
            part = jax.tree.map(np.asarray, compiled(*arguments(start)))
        observer.advance(min(size, count - start))
        return part

    # The factorisations are too small to share out: more BLAS threads would only wait.
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
        parts = list((pool.map if count > size else map)(call, range(0, count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def run_on_host(
    kernel: Kernel,
    static: Hashable,
    drops: Any,
    shared: Any,
    double: bool,
    observer: Observer | None = None,
) -> Any:
    """`run_batch` for a kernel that cannot be traced, and may not be safe on several threads."""
    observer, parts = observer or Observer(), []
    drops, shared = jax.tree.map(lambda leaf: cast(np.asarray(leaf), double), (drops, shared))
    # JAX compiles and keeps the kernel's parts for each new shape, so they need room too.
    shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(drops))
    shapes += tuple(leaf.shape for leaf in jax.tree.leaves(shared))
    key = kernel, static, jax.tree.structure((drops, shared)), shapes, double
    programs.kept_or_compiled(key, lambda: kernel)
    with jax.core.eval_context(), jax.enable_x64(double):
        for index in range(len(jax.tree.leaves(drops)[0])):
            drop = jax.tree.map(operator.itemgetter(index), drops)
            parts.append(jax.tree.map(np.asarray, kernel(static, drop, shared)))
            observer.advance(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def scan_on_host(step: Callable, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan` over one array, for a `step` that cannot be traced."""
    outputs = []
    for each in np.asarray(inputs):
        carry, output = step(carry, each)
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def cast(array: Any, double: bool) -> Any:
    """Bring floats to one precision and integers to 32 bits."""
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    kind = getattr(array.dtype, "kind", "")  # a random key has none
    wanted = {"f": real, "c": complex_, "i": np.int32}.get(kind, array.dtype)
    if wanted == array.dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(wanted)


def _compile(
    kernel: Kernel, static: Hashable, structure: Any, shapes: tuple, devices: tuple, double: bool
) -> Callable:
    function: Callable = functools.partial(map_drops, kernel, static, vectorise=not on_cpu())
    mesh, split = Mesh(devices, ("drop",)), PartitionSpec("drop")
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
    placement = jax.NamedSharding(mesh, split), jax.NamedSharding(mesh, PartitionSpec())
    with jax.enable_x64(double):
        lowered = jax.jit(function, in_shardings=placement if len(devices) > 1 else None).lower(
            *structure.unflatten(shapes)
        )
        return lowered.compile(_compiler_options())


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those of our settings that this version of XLA knows."""
    options = {}
    for name, value in _CPU_OPTIONS.items() if on_cpu() else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            options[name] = value
    return options


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
