"""What can be counted of the accelerators' program, and whether it gives the CPU's results."""

import dataclasses
import itertools
import os
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jcran
from benchmarks import operations
from benchmarks.common import SIZES, draw
from jcran.compute import devices
from jcran.simulation import sizing
from jcran.simulation.plan import make_plan

SCHEMES = list(itertools.product(("single_user", "wyner_ziv"), ("mmse", "sic")))
_COUNTED_ITERATIONS = 12
_LANES, _DROPS = 512, {"3x6": 4096, "21x42": 2048}


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    # Batched factorisations wait for XLA's threads from inside them, so a few would deadlock.
    os.environ["PJRT_NPROC"] = "16"
    return {"launches": _launches(), "memory": _memory(), "vectorised": _vectorised()}


def _launches() -> pd.DataFrame:
    """For 32 drops of 21 x 42 in step. Passes that go back after a refusal are included."""
    rows, problem = [], draw(SIZES["21x42"])
    for (compression, receiver), dtype in itertools.product(SCHEMES, (np.complex128, np.complex64)):
        cast = dataclasses.replace(problem, channel=problem.channel.astype(dtype))
        solve = partial(jcran.solve, cast, "sca", compression, receiver, tolerance=0, effort=0)
        with operations.as_on_a_gpu() as kernels:
            solve(0)
            none, some = (
                np.array(operations.count(partial(solve, limit), kernels[-1].as_text()))
                for limit in (0, _COUNTED_ITERATIONS)
            )
        label = {"compression": compression, "receiver": receiver, "channel": dtype.__name__}
        launches, waits, _ = (some - none) / _COUNTED_ITERATIONS
        rows.append(label | {"launches_an_iteration": launches, "host_waits_an_iteration": waits})
    return pd.DataFrame(rows)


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
            with operations.as_on_a_gpu(), mock.patch.object(devices, "lanes_to_fill") as lanes:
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
