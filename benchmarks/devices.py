"""Drops a second in both precisions, on the CPU's cores and on any accelerator."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, draw, rounded, timed
from benchmarks.machine import fresh_process
from jcran.compute.compiler import on_cpu
from jcran.compute.execution import available_cores, describe_devices, has_float64

# The size, the receiver, and the drops that an accelerator is given at once.
_ROWS = [("21 x 42", "sic", 4096), ("21 x 420", "mmse", 1024)]


def run(directory: Path) -> dict[str, pd.DataFrame]:
    """Each device has a process of its own, and they take turns."""
    rows = []
    with fresh_process(on_cpu=True) as cpu, fresh_process() as default:
        processes = [cpu] if default.submit(on_cpu).result() else [cpu, default]
        for size, receiver, drops in _ROWS:
            for precision in ("float64", "float32"):
                row = {"Cells x users": size, "Receiver": f"`{receiver}`", "Precision": precision}
                for process in processes:
                    row |= process.submit(_throughput, size, receiver, drops, precision).result()
                rows.append(row)
    return {"devices": pd.DataFrame(rows)}


def _throughput(size: str, receiver: str, most_drops: int, precision: str) -> dict[str, str]:
    column = f"Drops a second on {describe_devices()}"
    if precision == "float64" and not has_float64():
        return {column: "none"}
    drops = min(2 * available_cores() * SIZES[size].drops, most_drops) if on_cpu() else most_drops
    problem = draw(SIZES[size]._replace(drops=drops))
    if precision == "float32":
        problem = dataclasses.replace(problem, channel=problem.channel.astype(np.complex64))
    solve: Any = partial(jcran.solve, problem, receiver=receiver)
    solve(max_iterations=0)
    seconds, found = timed(solve)
    failed = int((found.status == jcran.Status.FAILED).sum())
    return {column: rounded(drops / seconds) + f" ({failed} failed)" * bool(failed)}
