"""Running a function of one drop over a batch, on every core or device of this process."""

import collections
import contextlib
import functools
import operator
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
import threadpoolctl
from jax.sharding import Mesh, PartitionSpec

from jcran.compute import compiler, exports, programs

Kernel = Callable[[Any, Any, Any], Any]

_BYTES_A_CALL, _MOST_DROPS_A_CALL = 2**19, 64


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


@contextlib.contextmanager
def precision(double: bool) -> Iterator[None]:
    """Float64 or float32, with products that an accelerator does not round to TF32 or bfloat16.

    It must surround all of a kernel's tracing and lowering, since JAX traces a function's own rule
    for `vmap` or `jvp` only after that function has returned.
    """
    with jax.enable_x64(double), jax.default_matmul_precision("highest"):
        yield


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
    call_size: int | None = None,
    built_in: bool = False,
) -> Any:
    """`map_drops` from NumPy arrays to NumPy arrays, with floats cast to one precision.

    With one CPU device, a thread for each core takes drops from a queue, so no core waits for a
    slow drop. On a CPU the batch size compiles nothing. Accelerators share calls of `call_size`
    drops, by default the whole batch. A short call is padded, and so compiles nothing new.

    `built_in` says that no user's code is traced, so that a CPU's kernel may be kept between runs.
    """
    observer, devices = observer or Observer(), tuple(jax.local_devices())
    drops, shared = jax.tree.map(lambda leaf: cast(np.asarray(leaf), double), (drops, shared))
    count, queued = len(jax.tree.leaves(drops)[0]), on_cpu() and len(devices) == 1
    each = 1 if on_cpu() else -(-(call_size or count) // len(devices))
    size = None if queued else each * len(devices)
    example, structure = jax.tree.flatten((jax.tree.map(lambda leaf: leaf[0], drops), shared))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in example)
    key = kernel, static, structure, shapes, devices, double, size

    def compile_() -> _Program:
        with observer.compiling():
            return _compile(*key, built_in)

    program = programs.kept_or_compiled(key, compile_)

    def call(span: range) -> Any:
        chosen: Any = slice(span.start, span.start + program.size)
        if chosen.stop > count:
            chosen = np.minimum(np.arange(chosen.start, chosen.stop), count - 1)
        given = jax.tree.map(lambda leaf: leaf[chosen], drops)
        with jax.enable_x64(double):
            results = program.run(*jax.tree.leaves((given, shared)), np.int32(len(span)))
            part = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(span)], results)
        observer.advance(len(span))
        return part

    threads = cpu_threads() if queued else 1
    spans = _spans(count, program.size, 2 * threads if queued else 1)
    # The factorisations are too small to share out: more BLAS threads would only wait.
    with _thread_pools().limit(limits=1, user_api="blas"):
        parts = _on_threads(call, spans, min(threads, len(spans)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _spans(count: int, most: int, shares: int) -> list[range]:
    """No span takes more than one share of what is left, so that all threads end together."""
    spans, start, least = [], 0, max(min(most // 2, count // (2 * shares)), 1)
    while start < count:
        share = max((count - start) // shares, least)
        spans.append(range(start, min(start + min(share, most), count)))
        start = spans[-1].stop
    return spans


def _on_threads(function: Callable[[Any], Any], items: list, threads: int) -> list:
    """`map`, on this thread and some more. After an error no further item is begun."""
    queue, results = collections.deque(enumerate(items)), {}

    def work() -> None:
        try:
            while queue:
                try:
                    index, item = queue.popleft()
                except IndexError:  # another thread took the last one
                    return
                results[index] = function(item)
        finally:
            queue.clear()

    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(items))]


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
    with jax.core.eval_context(), precision(double):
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


class _Program(NamedTuple):
    """`run` takes the leaves of `size` drops and of what they share, then how many to compute."""

    run: Any
    size: int


def _compile(
    kernel: Kernel,
    static: Hashable,
    structure: Any,
    shapes: tuple,
    devices: tuple,
    double: bool,
    size: int | None,
    built_in: bool,
) -> _Program:
    drop, shared = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])

    def trace() -> tuple[Any, list[jax.ShapeDtypeStruct]]:
        if size is None:
            run, count = _one_by_one(functools.partial(kernel, static), drop, shared)
        else:
            run, count = _over_devices(kernel, static, devices), size
        drops = jax.tree.map(lambda x: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), drop)
        leaves = jax.tree.leaves((drops, shared, jax.ShapeDtypeStruct((), np.int32)))
        return jax.jit(lambda *flat: run(*structure.unflatten(flat[:-1]), flat[-1])), leaves

    with precision(double):
        if built_in and size is None:
            description = repr((kernel.__name__, static, structure, shapes, double))
            function, arguments = exports.stored_or_traced(description, trace)
        else:
            function, arguments = trace()
        lowered = _named(function, kernel.__name__).lower(*arguments)
        run = compiler.compile_for_cpu(lowered) if on_cpu() else lowered.compile()
    return _Program(run, len(arguments[0]))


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


def _over_devices(kernel: Kernel, static: Hashable, devices: tuple) -> Any:
    def run(drops: Any, shared: Any, count: Any) -> Any:
        return map_drops(kernel, static, drops, shared, vectorise=not on_cpu())

    if len(devices) == 1:
        return run
    mesh = Mesh(devices, ("drop",))
    specs = PartitionSpec("drop"), PartitionSpec(), PartitionSpec()
    return jax.jit(
        jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False),
        in_shardings=tuple(jax.NamedSharding(mesh, spec) for spec in specs),
    )


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
