"""What real quantizers reach and cost, beside the paper's ideal one."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jcran
from benchmarks.common import SIZES, rounded, timed

_SCHEMES = [
    ("entropy_coded", "designed"),
    ("lloyd_max", "designed"),
    ("lloyd_max", "per_antenna"),
    ("bfp", "per_antenna"),
]
_LINK_BITS, _DROPS = (4, 12, 24), 16


def run(directory: Path) -> dict[str, pd.DataFrame]:
    """The share of the ideal quantizer's sum rate at 21 x 42 with SIC, and of its time."""
    network, rows = SIZES["21 x 42"].network, []
    problem = jcran.draw_problem(network, [network.bandwidth_mhz * b for b in _LINK_BITS], _DROPS)
    ideal = jcran.solve(problem)
    for quantizer, transform in _SCHEMES:
        solve: Any = partial(jcran.solve, problem, quantizer=quantizer, transform=transform)
        compile_s = timed(partial(solve, max_iterations=0), 1)[0]
        (seconds, found), of_ideal = timed(solve, 1), timed(partial(jcran.solve, problem))[0]
        shares = 100 * found.rates.sum((1, 2)) / ideal.rates.sum((1, 2))
        row = {"Quantizer": f"`{quantizer}`", "Transform": f"`{transform}`"}
        row |= {f"{b} bits a link": f"{x:.1f} %" for b, x in zip(_LINK_BITS, shares, strict=True)}
        row |= {
            "Times the ideal's time": rounded(seconds / of_ideal),
            "Compiling (s)": rounded(compile_s),
        }
        rows.append(row | {"Unconverged": str((found.status != jcran.Status.CONVERGED).sum())})
    return {"quantizers": pd.DataFrame(rows)}
