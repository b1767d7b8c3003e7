"""Two dimensions from 32 antennas, in the setting of Qiao, Jiang and Yu (2024)."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Complex, Float

import jcran
from jcran.report.statistics import mean_interval

DROPS, ANTENNAS, DIMENSIONS, CLUSTER_SIZE = 32, 32, 2, 17
_SPACING_M, _MAST_M, _GAP_DB = 150.0, 30.0, 6.0
_SNR_AT_1M_DB = 23 - 32.5 - 20 * np.log10(2.9) + 169 - 10 * np.log10(20e6)
_BITS = (6, 8, 10, 20)  # for each dimension; the last stands for no quantization
# The mean rate of their eigenvectors, and their best gain over it, from their code for Fig. 9.
_PUBLISHED = {6: ("6.20", "1.59"), 8: ("6.93", "3.22"), 10: ("7.05", "3.94"), 20: ("7.07", "4.12")}
_SIXTH_TURNS = np.exp(1j * np.pi / 3 * np.arange(6))


def run(directory: Path) -> dict[str, pd.DataFrame]:
    problem, rows = _draw(np.random.default_rng(0)), []
    full_power = np.ones((problem.channel.shape[2], 1, 1))
    eigenvectors = np.linalg.eigh(_covariances(problem, full_power))[1][..., ::-1]
    for bits in _BITS:
        sqnr = 4.0**bits / 3
        limited = dataclasses.replace(problem, capacity=DIMENSIONS * np.log2(1 + sqnr))
        found = jcran.solve(limited, receiver="mmse", max_dimensions=DIMENSIONS, effort=0)
        designs: dict[str, Any] = {
            "eigenvectors": (full_power, eigenvectors.conj().swapaxes(2, 3)),
            "ours": (found.beamformers, found.quantizers),
            "ours_at_full_power": (full_power, found.quantizers),
        }
        rates = {name: _mean_rates(problem, sqnr, *design) for name, design in designs.items()}
        gain = mean_interval(rates["ours"] - rates["eigenvectors"], np.arange(DROPS))
        at_full_power = (rates["ours_at_full_power"] - rates["eigenvectors"]).mean()
        rows.append(
            {
                "Bits a dimension": "Unlimited" if bits == _BITS[-1] else str(bits),
                "Their eigenvectors": _PUBLISHED[bits][0],
                "Their gain": _PUBLISHED[bits][1],
                "Our eigenvectors": f"{rates['eigenvectors'].mean():.2f}",
                "Our gain": f"{gain.value:.2f} ± {gain.high - gain.value:.2f}",
                "At full power": f"{at_full_power:.2f}",
                "Silent users": f"{(found.rates < 0.01).sum(1).mean():.1f}",
                "Unconverged": str((found.status != jcran.Status.CONVERGED).sum()),
            }
        )
    return {"dimensions": pd.DataFrame(rows)}


def _draw(generator: np.random.Generator) -> jcran.Problem:
    """19 cells with wraparound, two users anywhere in each, and real fading."""
    steps = [(a, b) for a, b in itertools.product(range(-2, 3), repeat=2) if abs(a + b) <= 2]
    masts = np.array(steps) @ _SIXTH_TURNS[:2]
    offsets = generator.uniform(-0.6, 0.6, (DROPS * 38 * 4, 2)) @ [1, 1j]
    offsets = offsets[(np.outer(offsets, _SIXTH_TURNS).real <= 0.5).all(1)][: DROPS * 38]
    users = masts.repeat(2) + offsets.reshape(DROPS, -1)
    copies = masts[:, None] + np.append(0, (3 + 2 * _SIXTH_TURNS[1]) * _SIXTH_TURNS)
    apart_m = _SPACING_M * np.abs(copies[:, None] - users[:, None, :, None]).min(3)
    snr_db = _SNR_AT_1M_DB - 29 * np.log10(np.hypot(apart_m, _MAST_M))
    fading = generator.standard_normal((*snr_db.shape, ANTENNAS, 1))
    clusters = apart_m.swapaxes(1, 2).argsort().argsort() < CLUSTER_SIZE
    channel = 10 ** (snr_db / 20)[..., None, None] * fading
    return jcran.Problem(channel, power=1, noise=1, capacity=np.inf, clusters=clusters)


def _covariances(
    problem: jcran.Problem, beamformers: Complex[np.ndarray, "... K 1 1"]
) -> Complex[np.ndarray, "drops L N N"]:
    heard = np.asarray(problem.channel)[..., 0] * beamformers[..., None, :, :, 0]
    return heard.swapaxes(2, 3) @ heard.conj() + np.eye(ANTENNAS)


def _mean_rates(
    problem: jcran.Problem,
    sqnr: float,
    beamformers: Complex[np.ndarray, "... K 1 1"],
    directions: Complex[np.ndarray, "drops L N N"],
) -> Float[np.ndarray, " drops"]:
    """The first directions all get this SQNR, and each rate loses the gap to capacity."""
    powers = ((directions @ _covariances(problem, beamformers)) * directions.conj()).sum(3).real
    scales = np.sqrt(sqnr / np.where(np.arange(ANTENNAS) < DIMENSIONS, powers, np.inf))
    rates = jcran.evaluate(
        problem, beamformers, scales[..., None] * directions, receiver="mmse"
    ).rates
    return np.log2(1 + (2**rates - 1) / 10 ** (_GAP_DB / 10)).mean(1)
