"""How good the designs are: the decompression order, and the gap to the upper bound."""

import dataclasses
import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES

_BOUNDED = {
    "Single-user": ("single_user", 1),
    "Wyner-Ziv": ("wyner_ziv", 1),
    "Wyner-Ziv, 2 streams": ("wyner_ziv", 2),
}


def run(directory: Path) -> dict[str, pd.DataFrame]:
    return {"orders": _orders(), "bound": _bound()}


def _orders(drops: int = 32) -> pd.DataFrame:
    """The sum rate of the heuristic order, as a share of the best of all 24 orders of 4 links."""
    network = jcran.Network(cooperating_sites=1, picos_per_site=1, users_per_cell=2)
    orders, rows = np.array(list(itertools.permutations(range(4)))), []
    for mbps, receiver in itertools.product((40, 120), ("mmse", "sic")):
        problem = jcran.draw_problem(network, mbps, drops)
        solve = partial(jcran.solve, problem, compression="wyner_ziv", receiver=receiver)
        every = solve(decompression_order=orders[:, None]).rates.sum(-1)
        heuristic = solve().rates.sum(-1)
        best = every.max(0)
        shares = {
            "Heuristic": (heuristic / best).mean(),
            "Its worst drop": (heuristic / best).min(),
            "Worst order": (every.min(0) / best).mean(),
        }
        row = {"Mbps a link": str(mbps), "Receiver": f"`{receiver}`"}
        rows.append(row | {name: f"{100 * share:.1f} %" for name, share in shares.items()})
    return pd.DataFrame(rows)


def _bound(drops: int = 16) -> pd.DataFrame:
    """The mean sum rate with SIC at 21 x 42, as a share of the mean cut-set bound."""
    rows = []
    for mbps in (10, 40, 120, 320, 1000):
        problem = jcran.draw_problem(SIZES["21 x 42"].network, mbps, drops)
        bound = jcran.upper_bound(problem).mean()
        row = {"Mbps a link": f"{mbps:,}"}
        for name, (compression, streams) in _BOUNDED.items():
            solution = jcran.solve(
                dataclasses.replace(problem, streams=streams), compression=compression
            )
            row[name] = f"{100 * solution.rates.sum(-1).mean() / bound:.1f} %"
        rows.append(row)
    return pd.DataFrame(rows)
