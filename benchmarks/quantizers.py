"""What real quantizers reach and cost, and whether their rates hold on drawn samples."""

import dataclasses
import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, timed
from jcran.model.quantizers import QUANTIZERS

LINK_BITS = {2: (4, 12, 24), 16: (12, 48, 128)}  # by the antennas of a BS
DROPS = {2: 64, 16: 4}
SCHEMES = [(name, "designed") for name, row in QUANTIZERS.items() if row.scalar]
SCHEMES += [
    ("entropy_coded", "per_antenna"),
    ("lloyd_max", "per_antenna"),
    ("uniform", "per_antenna"),
]
_TURNS = {2: 7, 16: 3}
_MEASURED_DROPS, _SAMPLES = 2, 50_000


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    cases = list(itertools.product(LINK_BITS, ("sic", "mmse")))
    return {
        "quantizer_shares": pd.DataFrame([row for case in cases for row in _shares(*case)]),
        "quantizer_samples": pd.DataFrame([row for case in cases for row in _on_samples(*case)]),
    }


def _problem(antennas: int, link_bits: Any, drops: int) -> jcran.Problem:
    network = dataclasses.replace(SIZES["21x42"].network, bs_antennas=antennas)
    return jcran.draw_problem(network, [network.bandwidth_mhz * each for each in link_bits], drops)


def _shares(antennas: int, receiver: str) -> list[dict[str, Any]]:
    """Of the ideal's sum rate and time. `rounded` keeps the ideal's beamformers and directions."""
    problem, rows = _problem(antennas, LINK_BITS[antennas], DROPS[antennas]), []

    solve = partial(jcran.solve, problem, receiver=receiver)
    ideal = solve()
    for quantizer, transform in SCHEMES:
        options: Any = {"quantizer": quantizer, "transform": transform}
        found = solve(**options)
        ratios = [
            timed(partial(solve, **options), 1)[0] / timed(solve, 1)[0]
            for _ in range(_TURNS[antennas])
        ]
        filled = jcran.fill_links(problem, ideal.beamformers, ideal.quantizers, **options)
        rounded = jcran.evaluate(problem, ideal.beamformers, filled, receiver=receiver, **options)
        row = {"antennas": antennas, "receiver": receiver} | options
        for name, rates in {"designed": found.rates, "rounded": rounded.rates}.items():
            shares = 100 * rates.sum((1, 2)) / ideal.rates.sum((1, 2))
            row[f"{name}_percent"] = " ".join(f"{share:.2f}" for share in shares)
        row["time_ratio"] = np.median(ratios)
        rows.append(row | {"unconverged": int((found.status != jcran.Status.CONVERGED).sum())})
    return rows


def _on_samples(antennas: int, receiver: str) -> list[dict[str, Any]]:
    """By what share the reported sum rate exceeds the measured one, from the fewest bits up."""
    rows = []
    for quantizer, transform in SCHEMES:
        options: Any = {"quantizer": quantizer, "transform": transform, "receiver": receiver}
        link_bits = np.array([2, 4, 6, 8, 18])
        if jcran.Scheme(**options).quantization.per_antenna:
            link_bits = antennas * (
                link_bits + (0 if QUANTIZERS[quantizer].takes_transform else 0.7)
            )
        problem = _problem(antennas, link_bits.tolist(), _MEASURED_DROPS)
        found = jcran.solve(problem, **options)
        drawn = jcran.measure(
            problem, found.beamformers, found.quantizers, samples=_SAMPLES, **options
        )
        excess = 100 * (found.rates.sum((1, 2)) / drawn.rates.sum((1, 2)) - 1)
        row = {"antennas": antennas, "excess_percent": " ".join(f"{each:+.2f}" for each in excess)}
        row["worst_user_bits"] = np.abs(found.rates - drawn.rates).max()
        rows.append(row | options | {"overload_bits": (found.fronthaul - problem.capacity).max()})
    return rows
