"""What a drop costs at the defaults on all cores, and how long the first call takes to compile."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, draw, rounded, timed

_SUM_RATE = [
    ("3 x 6", "single_user", "mmse"),
    ("21 x 42", "single_user", "mmse"),
    ("21 x 42", "single_user", "sic"),
    ("21 x 420", "single_user", "mmse"),
    ("21 x 420", "single_user", "sic"),
    ("21 x 420", "wyner_ziv", "sic"),
    ("21 x 4,200", "single_user", "mmse"),
    ("65 x 130", "single_user", "mmse"),
    ("100 x 40", "single_user", "mmse"),
]
# The size, utility and receiver, and whether time sharing is run too.
_FAIR = [
    ("21 x 42", "log", "sic", False),
    ("21 x 42", "min", "mmse", False),
    ("21 x 420", "log", "mmse", True),
    ("21 x 420", "log", "sic", False),
    ("21 x 420", "min", "mmse", False),
    ("21 x 4,200", "log", "mmse", False),
    ("21 x 4,200", "min", "mmse", False),
    ("100 x 40", "min", "mmse", False),
]


def run(directory: Path) -> dict[str, pd.DataFrame]:
    sums, fair = [], []
    for size, compression, receiver in _SUM_RATE:
        call = partial(jcran.solve, compression=compression, receiver=receiver)
        row = {
            "Cells x users": size,
            "Compression": f"`{compression}`",
            "Receiver": f"`{receiver}`",
        }
        sums.append(row | _measure(call, _problem(size))[0])
    for size, utility, receiver, shared in _FAIR:
        problem = _problem(size, fair=True)
        for function in (jcran.solve, jcran.schedule)[: 1 + shared]:
            times, found = _measure(partial(function, utility=utility, receiver=receiver), problem)
            mbps = found.rates * jcran.Network.bandwidth_mhz
            value = np.exp(np.log(mbps).mean(1)) if utility == "log" else mbps.min(1)
            row = {"Cells x users": size, "Utility": f"`{utility}`", "Receiver": f"`{receiver}`"}
            gap = "" if found.gap is None else f", gap up to {100 * found.gap.max():.1f} %"
            row |= {
                "Function": f"`{function.__name__}`{gap}",
                "Mbps": rounded(float(value.mean()), 3),
            }
            fair.append(row | times)
    return {"defaults": pd.DataFrame(sums), "fairness": pd.DataFrame(fair)}


def _problem(size: str, fair: bool = False) -> jcran.Problem:
    """Drops at 120 Mbps with equal weights if `fair`. The cell-free ones have pilots and DCC."""
    if size == "100 x 40":
        return jcran.draw_problem(jcran.CellFree(), 120, 4, clustering="dcc")
    chosen = SIZES[size]
    if fair:
        return jcran.draw_problem(chosen.network, 120, max(chosen.drops // 2, 2))
    return draw(chosen)


def _measure(call: partial, problem: jcran.Problem) -> tuple[dict[str, str], jcran.Solution]:
    compile_s = timed(partial(call, problem[:1], max_iterations=0), 1)[0]
    seconds, found = timed(partial(call, problem), 1)
    if seconds < 1:
        seconds = timed(partial(call, problem))[0]
    return {
        "A drop (ms)": rounded(1e3 * seconds / len(problem)),
        "Compiling (s)": rounded(compile_s),
        "Unconverged": f"{(found.status != jcran.Status.CONVERGED).sum()} of {len(problem)}",
    }, found
