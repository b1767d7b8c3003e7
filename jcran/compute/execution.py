"""Running a function of one drop over a batch, on every core or device of this process."""

import collections
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl

from jcran.compute import compiler
from jcran.compute.compiler import Kernel, Signature, on_cpu, precision

_this_thread = threading.local()


class Calls(NamedTuple):
    """How a batch is cut into calls, and who is told of them.

    Attributes:
        size: The drops in a call to the accelerators, by default the whole batch. A short call is
            padded, and so compiles nothing new.
        compiling: Surrounds a compilation.
        advance: Is told, on any thread, of the drops that are done.
        stay_on_device: An accelerator keeps the results, for the next kernel.
    """

    size: int | None = None
    compiling: Callable[[], AbstractContextManager] = contextlib.nullcontext
    advance: Callable[[int], object] = lambda count: None
    stay_on_device: bool = False


UNOBSERVED = Calls()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_threads() -> int:
    """JCRAN_THREADS, or else every core that this process may use."""
    if asked := os.environ.get("JCRAN_THREADS"):
        if not asked.isdecimal() or int(asked) < 1:
            raise ValueError(f"JCRAN_THREADS must be a positive whole number, not {asked!r}")
        return int(asked)
    return available_cores()


def describe_devices() -> str:
    """The hardware that solves the drops, such as `2 x NVIDIA H100 (GPU)`."""
    devices = jax.local_devices()
    if on_cpu():
        count = cpu_threads() if len(devices) == 1 else len(devices)
        here = f"the CPU, with {count} thread{'s' * (count > 1)}"
    else:
        here = f"{len(devices)} x {devices[0].device_kind} ({jax.default_backend().upper()})"
    return (
        here if jax.process_count() == 1 else f"{here}, in one of {jax.process_count()} processes"
    )


def has_float64() -> bool:
    return jax.default_backend() != "tpu"


def check_precision(double: bool) -> None:
    if double and not has_float64():
        raise ValueError(
            "a TPU cannot work in float64: set precision=float32, or give solve a complex64 channel"
        )


def keeping_dtypes() -> AbstractContextManager:
    """For picking from and joining arrays on a device, which JAX would round to float32."""
    return jax.enable_x64(has_float64())


def run_batch(
    kernel: Kernel, drops: Any, shared: Any, double: bool, calls: Calls = UNOBSERVED, axes: int = 1
) -> Any:
    """`kernel(drop, shared)` over the leading `axes` of `drops`, in one precision.

    On a CPU, a thread for each core takes drops from a queue, so that no core waits for a slow
    drop, and the batch size compiles nothing. Accelerators share each call.
    """
    devices, batch = tuple(jax.local_devices()), jax.tree.leaves(drops)[0].shape[:axes]
    shared = jax.tree.map(lambda leaf: cast(np.asarray(leaf), double), shared)
    count, queued = math.prod(batch), _is_queued()
    each = 1 if on_cpu() else -(-(calls.size or count) // len(devices))
    size = None if queued else each * len(devices)
    signature = _signature(kernel, drops, shared, double, axes)._replace(devices=devices, size=size)
    program = compiler.program_for(signature, calls.compiling)
    xp = jnp if calls.stay_on_device and not on_cpu() else np

    def call(span: range) -> Any:
        with keeping_dtypes():
            given = _picked(drops, batch, span.start, program.size, double)
        arguments = *jax.tree.leaves((given, shared)), np.int32(len(span))
        with jax.enable_x64(double):
            if not queued:
                arguments = jax.device_put(arguments, program.run.input_shardings[0])
            part = jax.tree.map(lambda leaf: xp.asarray(leaf)[: len(span)], program.run(*arguments))
        calls.advance(len(span))
        return part

    parts = _on_threads(call, _spans(count, program.size, 2 * _threads() if queued else 1))
    with keeping_dtypes():
        return _in_shape(batch, jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts))


def run_on_host(
    kernel: Kernel, drops: Any, shared: Any, double: bool, calls: Calls = UNOBSERVED, axes: int = 1
) -> Any:
    """`run_batch` for a kernel that cannot be traced, and may not be safe on several threads."""
    drops, shared = jax.tree.map(np.asarray, (drops, shared))
    shared, parts = jax.tree.map(lambda leaf: cast(leaf, double), shared), []
    batch = jax.tree.leaves(drops)[0].shape[:axes]
    # JAX compiles and keeps the kernel's parts for each new shape, so they need room too.
    compiler.make_room_for(_signature(kernel, drops, shared, double, axes))
    with jax.core.eval_context(), precision(double):
        for index in np.ndindex(batch):
            drop = jax.tree.map(lambda leaf, index=index: cast(leaf[index], double), drops)
            parts.append(jax.tree.map(np.asarray, kernel(drop, shared)))
            calls.advance(1)
    return _in_shape(batch, jax.tree.map(lambda *leaves: np.stack(leaves), *parts))


def in_parts(function: Callable[[Any], Any], drops: Any, axes: int) -> Any:
    """`function(drops)`, for a function that runs several kernels in turn on a batch.

    A CPU's threads each take parts of the batch through all of them, and so wait only once.
    """
    if _threads() == 1:
        return function(drops)
    batch = jax.tree.leaves(drops)[0].shape[:axes]
    spans = _spans(count := math.prod(batch), -(-count // (4 * _threads())), 1)

    def of_span(span: range) -> Any:
        index = np.unravel_index(span, batch)
        return function(jax.tree.map(lambda leaf: leaf[index], drops))

    parts = _on_threads(of_span, spans)
    return _in_shape(batch, jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def cast(array: Any, double: bool) -> Any:
    """Bring floats to one precision and integers to 32 bits."""
    if (wanted := _dtype_of(array, double)) == array.dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(wanted)


def _dtype_of(array: Any, double: bool) -> Any:
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    kind = getattr(array.dtype, "kind", "")  # a random key has none
    return {"f": real, "c": complex_, "i": np.int32}.get(kind, array.dtype)


def _signature(kernel: Kernel, drops: Any, shared: Any, double: bool, axes: int) -> Signature:
    shapes = [(leaf.shape[axes:], _dtype_of(leaf, double)) for leaf in jax.tree.leaves(drops)]
    shapes += [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shared)]
    typed = tuple((shape, np.dtype(kind)) for shape, kind in shapes)
    return Signature(kernel, jax.tree.structure((drops, shared)), typed, double, (), None)


def _picked(drops: Any, batch: tuple[int, ...], start: int, size: int, double: bool) -> Any:
    """Consecutive drops along one axis, padded with the last. Only these are ever copied."""
    chosen: Any = slice(start, start + size)
    if len(batch) > 1 or chosen.stop > batch[0]:
        places = np.minimum(np.arange(start, start + size), math.prod(batch) - 1)
        chosen = np.unravel_index(places, batch)
    return jax.tree.map(lambda leaf: cast(leaf[chosen], double), drops)


def _in_shape(batch: tuple[int, ...], results: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _is_queued() -> bool:
    return on_cpu() and jax.local_device_count() == 1


def _threads() -> int:
    return cpu_threads() if _is_queued() and not getattr(_this_thread, "busy", False) else 1


def _spans(count: int, most: int, shares: int) -> list[range]:
    """No span takes more than one share of what is left, so that all threads end together."""
    spans, start, least = [], 0, max(min(most // 2, count // (2 * shares)), 1)
    while start < count:
        share = max((count - start) // shares, least)
        spans.append(range(start, min(start + min(share, most), count)))
        start = spans[-1].stop
    return spans


def _on_threads(function: Callable[[Any], Any], items: list) -> list:
    """`map`, on this thread and a CPU's others. After an error no further item is begun."""
    if getattr(_this_thread, "busy", False):
        return [*map(function, items)]
    queue, results = collections.deque(enumerate(items)), {}

    def work() -> None:
        _this_thread.busy = True
        try:
            while queue:
                try:
                    index, item = queue.popleft()
                except IndexError:  # another thread took the last one
                    return
                results[index] = function(item)
        finally:
            queue.clear()
            _this_thread.busy = False

    threads = min(_threads(), len(items))
    # The factorisations are too small to share out: more BLAS threads would only wait.
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(items))]


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
