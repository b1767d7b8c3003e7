"""What the fair utilities reach and cost, by one design and by time sharing."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, timed

FRONTHAUL_MBPS = 120
DROPS = {"3x6": 64, "21x42": 8, "21x420": 4}


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    """One drop compiles each kernel beforehand."""
    rows = []
    for size in (size for size in DROPS if size in sizes):
        network = SIZES[size].network
        problem = jcran.draw_problem(network, FRONTHAUL_MBPS, DROPS[size])
        for utility, receiver in ((u, r) for u in ("log", "min") for r in ("mmse", "sic")):
            for function in (jcran.solve, jcran.schedule):
                call = partial(function, utility=utility, receiver=receiver)
                call(problem[:1], max_iterations=0)
                seconds, found = timed(partial(call, problem), 1)
                rates_mbps = found.rates * network.bandwidth_mhz
                rows.append(
                    {
                        "size": size,
                        "utility": utility,
                        "receiver": receiver,
                        "function": function.__name__,
                        "geometric_mean_mbps": np.exp(np.log(rates_mbps).mean(1)).mean(),
                        "least_rate_mbps": rates_mbps.min(1).mean(),
                        "ms": 1e3 * seconds / len(problem),
                        "largest_gap": np.nan if found.gap is None else found.gap.max(),
                        "unconverged": int((found.status != jcran.Status.CONVERGED).sum()),
                    }
                )
    return {"fairness": pd.DataFrame(rows)}
