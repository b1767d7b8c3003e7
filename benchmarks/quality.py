"""How good the designs are: the decompression order, the gap to the bound, optima, float32."""

import dataclasses
import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, draw, wide_link


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    return {"orders": _orders(), "bound": _bound(), "optima": _optima(), "float32": _float32()}


def _orders(drops: int = 100) -> pd.DataFrame:
    """The sum rate of the heuristic order, as a share of the best of all 24 orders of 4 links."""
    network = jcran.Network(cooperating_sites=1, picos_per_site=1, users_per_cell=2)
    orders, rows = np.array(list(itertools.permutations(range(4)))), []
    for mbps, receiver in itertools.product((40, 120), ("mmse", "sic")):
        problem = jcran.draw_problem(network, mbps, drops)
        solve = partial(jcran.solve, problem, compression="wyner_ziv", receiver=receiver)
        every = solve(decompression_order=orders[:, None]).rates.sum(-1)
        heuristic = solve().rates.sum(-1)
        shares = {"heuristic": heuristic, "mean_order": every.mean(0), "worst_order": every.min(0)}
        row: dict[str, Any] = {
            name: (rates / every.max(0)).mean() for name, rates in shares.items()
        }
        rows.append(
            {"fronthaul_mbps": mbps, "receiver": receiver}
            | row
            | {"heuristic_worst_drop": (heuristic / every.max(0)).min()}
        )
    return pd.DataFrame(rows)


def _bound(drops: int = 16) -> pd.DataFrame:
    """The mean sum rate with SIC at 21 x 42, as a share of the mean cut-set bound."""
    rows = []
    for mbps in (10, 40, 120, 320, 1000):
        problem = jcran.draw_problem(SIZES["21x42"].network, mbps, drops)
        bound = jcran.upper_bound(problem).mean()
        row: dict[str, Any] = {"fronthaul_mbps": mbps}
        for compression, streams in (("single_user", 1), ("wyner_ziv", 1), ("wyner_ziv", 2)):
            solution = jcran.solve(
                dataclasses.replace(problem, streams=streams), compression=compression
            )
            row[f"{compression}_d{streams}"] = solution.rates.sum(-1).mean() / bound
        rows.append(row)
    return pd.DataFrame(rows)


def _optima(drops: int = 200) -> pd.DataFrame:
    """Each method's sum rate as a share of the better one's, with one wide link and two narrow."""
    rows = []
    for snr_db, receiver in itertools.product((20, 60, 90), ("mmse", "sic")):
        problem = wide_link(snr_db, drops)
        rates = {
            method: jcran.solve(problem, method, receiver=receiver).rates.sum(-1)
            for method in ("sca", "lbfgs")
        }
        row: dict[str, Any] = {"snr_db": snr_db, "receiver": receiver}
        for method, own in rates.items():
            share = own / np.maximum(rates["sca"], rates["lbfgs"])
            row |= {f"{method}_mean": share.mean(), f"{method}_worst": share.min()}
        rows.append(row)
    return pd.DataFrame(rows)


def _float32() -> pd.DataFrame:
    """Designs made in float32 and scored again in float64, against those made in float64."""
    rows = []
    for name, receiver in (("21x420", "mmse"), ("21x420", "sic"), ("65x130", "mmse")):
        problem = draw(SIZES[name])
        narrow = dataclasses.replace(problem, channel=problem.channel.astype(np.complex64))
        single, double = (
            jcran.solve(each, receiver=receiver, tolerance=1e-4) for each in (narrow, problem)
        )
        scored = jcran.evaluate(
            problem,
            single.beamformers,
            single.quantizers,
            receiver=receiver,
            decoding_order=single.decoding_order,
        )
        reported, true, best = (
            np.vdot(problem.weights, each.rates) for each in (single, scored, double)
        )
        overload = (scored.fronthaul - problem.capacity).max()
        rows.append(
            {
                "size": name,
                "receiver": receiver,
                "share_of_float64": true / best,
                "reported_over_true": reported / true,
                "overload_bits": overload,
            }
        )
    return pd.DataFrame(rows)
