"""What the benchmark runs on, and a clean process for each measurement."""

import importlib.metadata
import multiprocessing
import os
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from jcran.compute.execution import available_cores, describe_devices


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ("jcran", "jax", "jaxlib", "numpy", "cvxpy", "clarabel")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{model[1] if model else platform.machine()}, {available_cores()} cores; "
        f"computing on {describe_devices()}; "
        f"Python {platform.python_version()}, {versions}."
    )


def first_core() -> set[int] | None:
    """One core to keep a process to, where the system can do that."""
    return {min(os.sched_getaffinity(0))} if hasattr(os, "sched_setaffinity") else None


def fresh_process(cores: set[int] | None = None, on_cpu: bool = False) -> ProcessPoolExecutor:
    """A process with no compiled kernels. One that is kept to some `cores` uses no accelerator."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (cores, on_cpu))


def _prepare(cores: set[int] | None, on_cpu: bool) -> None:
    if on_cpu or cores is not None:
        jax.config.update("jax_platforms", "cpu")
    if cores is not None:
        os.sched_setaffinity(0, cores)
    jax.config.update("jax_enable_compilation_cache", False)
