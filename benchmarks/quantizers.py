"""What real quantizers reach and cost, and whether their rates hold on drawn samples."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jcran
from benchmarks.common import SIZES, timed
from jcran.model.quantizers import QUANTIZERS

SCHEMES = [(name, "designed") for name, row in QUANTIZERS.items() if row.scalar]
SCHEMES += [(name, "per_antenna") for name in ("entropy_coded", "lloyd_max", "uniform")]
_MEASURED_DROPS, _SAMPLES = 2, 50_000


class Case(NamedTuple):
    size: str
    antennas: int
    receiver: str
    link_bits: tuple[int, ...] = (4, 12, 24)
    drops: int = 64
    turns: int = 7

    def problem(self, link_bits: Any, drops: int) -> jcran.Problem:
        network = dataclasses.replace(SIZES[self.size].network, bs_antennas=self.antennas)
        return jcran.draw_problem(network, [network.bandwidth_mhz * b for b in link_bits], drops)

    @property
    def columns(self) -> dict[str, Any]:
        return {"size": self.size, "antennas": self.antennas, "receiver": self.receiver}


CASES = [
    Case("21x42", 2, "sic"),
    Case("21x42", 2, "mmse"),
    Case("21x42", 16, "sic", (12, 48, 128), drops=4, turns=3),
]


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    measured = [Case("3x6", 2, "sic"), *CASES]
    return {
        "quantizer_extremes": pd.DataFrame(_extremes()),
        "quantizer_shares": pd.DataFrame([row for case in CASES for row in _shares(case)]),
        "quantizer_samples": pd.DataFrame([row for case in measured for row in _on_samples(case)]),
    }


def _shares(case: Case) -> list[dict[str, Any]]:
    """Of the ideal's sum rate and time. `rounded` keeps the ideal's beamformers and directions."""
    problem, rows = case.problem(case.link_bits, case.drops), []
    solve = partial(jcran.solve, problem, receiver=case.receiver)
    ideal = solve()
    for quantizer, transform in SCHEMES:
        options: Any = {"quantizer": quantizer, "transform": transform}
        found, row = solve(**options), case.columns | options
        seconds = [
            (timed(partial(solve, **options), 1)[0], timed(solve, 1)[0]) for _ in range(case.turns)
        ]
        design = (
            ideal.beamformers,
            jcran.fill_links(problem, ideal.beamformers, ideal.quantizers, **options),
        )
        rounded = jcran.evaluate(problem, *design, receiver=case.receiver, **options)
        for name, rates in {"designed": found.rates, "rounded": rounded.rates}.items():
            shares = 100 * rates.sum((1, 2)) / ideal.rates.sum((1, 2))
            row[f"{name}_percent"] = " ".join(f"{share:.2f}" for share in shares)
        row["time_ratio"] = np.median([own / of_ideal for own, of_ideal in seconds])
        rows.append(row | {"unconverged": int((found.status != jcran.Status.CONVERGED).sum())})
    return rows


def _on_samples(case: Case) -> list[dict[str, Any]]:
    """By what share the reported sum rate exceeds the measured one, at 1, 2, 3, 4 and 9 bits.

    Those are for each real sample: of every antenna, or with a transform, of one output.
    """
    rows = []
    for quantizer, transform in SCHEMES:
        options: Any = {"quantizer": quantizer, "transform": transform, "receiver": case.receiver}
        link_bits = np.array([2, 4, 6, 8, 18]) + 0.7 * (not QUANTIZERS[quantizer].takes_transform)
        if jcran.Scheme(**options).quantization.per_antenna:
            link_bits *= case.antennas
        problem = case.problem(link_bits.tolist(), _MEASURED_DROPS)
        found = jcran.solve(problem, **options)
        drawn, excess = _measured(problem, found, options)
        row = case.columns | options | {"excess_percent": excess}
        row["worst_user_bits"] = np.abs(found.rates - drawn.rates).max()
        rows.append(row | {"overload_bits": (found.fronthaul - problem.capacity).max()})
    return rows


def _extremes() -> list[dict[str, Any]]:
    """Where the errors of different BSs are most alike."""
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((8, 3, 1, 1, 1)))
    equal = np.array([1, 2, 3])[:, None, None] * np.ones(3)
    rising = np.array([1, 2, 3]) + np.array([0, 1, 3])[:, None, None]
    in_phase = np.ones_like(phases[:1])

    def heard(channel: np.ndarray, snr_db: float, bits: np.ndarray) -> jcran.Problem:
        return jcran.Problem(channel, power=10 ** (snr_db / 10), noise=1, capacity=2 * bits + 0.7)

    of_one_user = {"1 to 3": heard(phases, 30, equal), "1, 2 and 3": heard(phases, 30, rising[:1])}
    for snr_db in 20, 30, 50:
        of_one_user[f"in phase, {snr_db} dB, equal"] = heard(in_phase, snr_db, 2 ** (equal - 1))
        of_one_user[f"in phase, {snr_db} dB, unequal"] = heard(in_phase, snr_db, rising)
    cases = [
        (f"one user, {name} bits", problem, scheme)
        for name, problem in of_one_user.items()
        for scheme in SCHEMES
    ]
    narrow = 0.25, 0.5, 1
    cases += [
        (f"{case.size}, {case.antennas}: 1/4 to 1 bit a link", case.problem(narrow, 2), scheme)
        for case in (Case("3x6", 2, "sic"), Case("21x42", 2, "sic"), Case("21x42", 16, "sic"))
        for scheme in SCHEMES
        if not QUANTIZERS[scheme[0]].integer_bits
    ]
    rows = []
    for name, problem, (quantizer, transform) in cases:
        options: Any = {"quantizer": quantizer, "transform": transform}
        found, row = jcran.solve(problem, **options), {"case": name} | options
        rows.append(row | {"excess_percent": _measured(problem, found, options, 4)[1]})
    return rows


def _measured(
    problem: jcran.Problem, found: jcran.Solution, options: dict[str, Any], more: int = 1
) -> tuple[jcran.Measurement, str]:
    """And by how many percent the reported sum rate is higher, at each capacity."""
    samples = _SAMPLES * (10 if problem.channel.shape[-3] < 10 else more)  # for a small sum rate
    drawn = jcran.measure(problem, found.beamformers, found.quantizers, samples=samples, **options)
    excess = 100 * (found.rates.sum((1, 2)) / drawn.rates.sum((1, 2)) - 1)
    return drawn, " ".join(f"{each:+.2f}" for each in excess)
