"""What a band costs: an iteration beside a flat one, and a whole solve on 273 subbands."""

import dataclasses
import resource
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jcran
from benchmarks.common import SIZES, rounded, timed

_SUBBANDS, _ITERATIONS = (8, 273), (4, 24)
_ROWS = [
    ("sum", "single_user", "mmse"),
    ("sum", "single_user", "sic"),
    ("sum", "wyner_ziv", "sic"),
    ("log", "single_user", "mmse"),
    ("min", "single_user", "mmse"),
]


def run(directory: Path) -> dict[str, pd.DataFrame]:
    network, rows = SIZES["21 x 42"].network, []
    bands = [
        jcran.draw_problem(dataclasses.replace(network, subbands=count), 120, 1)[0]
        for count in _SUBBANDS
    ]
    for utility, compression, receiver in _ROWS:
        solve: Any = partial(
            jcran.solve, utility=utility, compression=compression, receiver=receiver
        )
        row = {"Utility": utility, "Compression": compression, "Receiver": receiver}
        row = {title: f"`{name}`" for title, name in row.items()}
        flat_s = _iteration_s(solve, bands[-1].by_subband()[::4])
        for band in bands:
            ratio = _iteration_s(solve, band) / (band.subbands * flat_s)
            row[f"Iteration, F = {band.subbands}"] = f"{ratio:.2f} F"
        seconds, found = timed(partial(solve, bands[-1]), 1)
        row["Whole solve (s)"] = rounded(seconds) + ", unconverged" * bool(found.status)
        peak_kib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        row["Peak (GB)"] = rounded(peak_kib * 1024 / 1e9)
        rows.append(row)
    return {"wideband": pd.DataFrame(rows)}


def _iteration_s(solve: Any, problem: jcran.Problem) -> float:
    """The time of a further iteration, from two ascents of different lengths."""
    ascend = partial(solve, problem, effort=0, tolerance=0)
    ascend(max_iterations=0)
    (short, few), (long, many) = (timed(partial(ascend, max_iterations=n), 5) for n in _ITERATIONS)
    return (long - short) / (many.iterations - few.iterations).sum()
