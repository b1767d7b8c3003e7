"""What the benchmark runs on, and a clean process for each measurement."""

import functools
import importlib.metadata
import multiprocessing
import os
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks.common import timed
from jcran.compute.execution import available_cores


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("jcran", "jax", "jaxlib", "numpy", "cvxpy", "clarabel")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{model[1] if model else platform.machine()}, {available_cores()} cores; "
        f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {versions}"
    )


@functools.cache
def peak_flops() -> float:
    """That of a large real product in float64, on all cores."""
    with jax.enable_x64():
        matrix = jax.numpy.ones((3000, 3000))
        seconds = min(timed(lambda: (matrix @ matrix).block_until_ready(), 1)[0] for _ in range(6))
    return 2 * 3000**3 / seconds


def fresh_process(cores: set[int] | None = None) -> ProcessPoolExecutor:
    """It has no compiled kernels, and no peak memory for the commands that it starts to inherit."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (cores,))


def _prepare(cores: set[int] | None) -> None:
    if cores is not None:
        os.sched_setaffinity(0, cores)
    jax.config.update("jax_enable_compilation_cache", False)
