"""What can be counted of the accelerators' program, and whether it gives the CPU's results."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jcran
from benchmarks import gpu_compiler, operations
from benchmarks.common import SIZES, draw
from jcran.compute import loops
from jcran.simulation import sizing
from jcran.simulation.plan import make_plan

SCHEMES = list(itertools.product(("single_user", "wyner_ziv"), ("mmse", "sic")))
_COUNTED_ITERATIONS = 12
_LANES, _DROPS = 128, {"3x6": 2048, "21x42": 1024}


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    # Batched factorisations wait for XLA's threads from inside them, so a few would deadlock.
    os.environ["PJRT_NPROC"] = "16"
    return {"launches": _launches(), "memory": _memory(), "vectorised": _vectorised()}


def _launches() -> pd.DataFrame:
    """For 32 drops of 21 x 42 in step. Passes that go back after a refusal are included."""
    rows, problem = [], draw(SIZES["21x42"])
    for (compression, receiver), dtype in itertools.product(SCHEMES, (np.complex128, np.complex64)):
        cast = dataclasses.replace(problem, channel=problem.channel.astype(dtype))
        label = {"compression": compression, "receiver": receiver, "channel": dtype.__name__}
        with jax.enable_x64(dtype is np.complex128):
            solve = partial(_objective, compression, receiver)
            rows.append(label | an_iteration(solve, cast, _COUNTED_ITERATIONS))
    return pd.DataFrame(rows)


def _objective(compression: str, receiver: str, problem: jcran.Problem, limit: Any) -> Any:
    solve = partial(jcran.solve, problem, "sca", compression, receiver, tolerance=0, effort=0)
    return solve(limit).objective


def an_iteration(solve: Callable, problem: Any, iterations: int) -> dict[str, float]:
    """The mean counts, for `solve(problem, max_iterations)`."""
    problem, limits = jax.device_put(problem), np.array([0, iterations], np.int32)
    with operations.as_on_a_gpu():
        kernel: Any = jax.jit(solve).lower(problem, limits[0]).compile()
    runs = [lambda limit=limit: kernel(problem, limit).block_until_ready() for limit in limits]
    none, some = (operations.count(run, kernel.as_text()) for run in runs)
    counts = {
        "cpu_launches": (some.launches - none.launches) / iterations,
        "host_waits": (some.host_waits - none.host_waits) / iterations,
    }
    if (gpu := gpu_compiler.device()) is not None:
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            text = gpu_compiler.compiled_text(solve, (problem, limits[0]), gpu)
        least, most = (
            gpu_compiler.launches(text, kernel.as_text(), operations.profile(run)) for run in runs
        )
        counts["gpu_launches"] = (most - least) / iterations
    return counts


def _memory(drops: int = 16) -> pd.DataFrame:
    """The estimate of what a device holds, against XLA's plan for the vectorised kernel."""
    rows = []
    for size, precision, (compression, receiver) in itertools.product(
        ("21x42", "21x420"), ("float64", "float32"), (SCHEMES[1], SCHEMES[2])
    ):
        study = jcran.Study(
            SIZES[size].network,
            (jcran.Scheme(compression=compression, receiver=receiver),),
            fronthaul_mbps=(120,),
            solver=jcran.Solver(max_iterations=1),
            drops=drops,
            precision=precision,
        )
        with operations.as_on_a_gpu() as kernels:
            jcran.simulate(study)
        planned = operations.planned_bytes(kernels[-1])
        rows.append(
            {
                "size": size,
                "precision": precision,
                "compression": compression,
                "receiver": receiver,
                "planned_mb_a_drop": planned / drops / 1e6,
                "estimate_over_plan": sizing.device_bytes(make_plan(study), drops) / planned,
            }
        )
    return pd.DataFrame(rows)


def _vectorised() -> pd.DataFrame:
    """Default settings, with more drops than lanes."""
    rows: list[dict[str, Any]] = []
    for size, schemes in (("3x6", SCHEMES), ("21x42", SCHEMES[1:2])):
        problem = draw(SIZES[size]._replace(drops=_DROPS[size]))
        for compression, receiver in schemes:
            solve = partial(jcran.solve, problem, "sca", compression, receiver)
            alone: Any = solve()
            with operations.as_on_a_gpu(), mock.patch.object(loops, "lanes_to_fill") as lanes:
                lanes.return_value = _LANES
                together: Any = solve()
            difference = abs(together.objective / alone.objective - 1)
            rows.append(
                {
                    "size": size,
                    "compression": compression,
                    "receiver": receiver,
                    "drops": len(problem),
                    "same_status": int((together.status == alone.status).sum()),
                    "same_iterations": int((together.iterations == alone.iterations).sum()),
                    "within_1e-9": int((difference < 1e-9).sum()),
                    "largest_difference": difference.max(),
                }
            )
    return pd.DataFrame(rows)
