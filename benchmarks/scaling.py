"""How time depends on cores, users, cells, antennas and precision."""

import dataclasses
import itertools
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jcran
from benchmarks import operations
from benchmarks.common import ROUGH_ASCENT, SIZES, Size, draw, timed, weighted_sum_rate
from benchmarks.machine import fresh_process
from jcran.compute.execution import available_cores

_PRECISION_CASES = [
    *itertools.product([420], ("single_user", "wyner_ziv"), ("mmse", "sic")),
    *itertools.product([4200], ["single_user"], ("mmse", "sic")),
]


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    tables = {"growth": _growth(), "precision": _precision(), "cell_free": _cell_free()}
    return tables | ({"cores": _cores(sizes)} if hasattr(os, "sched_setaffinity") else {})


def _growth() -> pd.DataFrame:
    """Time an iteration with every core busy, so a drop alone takes that many times longer.

    These are the first iterations from all users, before most have faded from a working set.
    """
    networks = [jcran.Network(users_per_cell=users) for users in (20, 200)]
    networks += [
        jcran.Network(sites=s, cooperating_sites=s, users_per_cell=140 // s) for s in (14, 28)
    ]
    networks += [
        jcran.Network(cooperating_sites=1, users_per_cell=2, bs_antennas=n) for n in (16, 64)
    ]
    rows = []
    for network in networks:
        problem = draw(Size(network, 2 * available_cores()))
        for receiver in ("mmse", "sic"):
            solve = partial(
                jcran.solve, problem, receiver=receiver, tolerance=0, greedy_start=False
            )
            first_s = timed(partial(solve, max_iterations=2), 1)[0]
            short_s, long_s = (timed(partial(solve, max_iterations=n), 7)[0] for n in (2, 8))
            shape = {
                "L": network.stations,
                "K": network.users,
                "N": network.bs_antennas,
                "receiver": receiver,
            }
            rows.append(
                shape
                | {
                    "ms_an_iteration": 1e3 * (long_s - short_s) / 6 / len(problem.channel),
                    "compile_s": first_s - short_s,
                }
            )
    return pd.DataFrame(rows)


def _cell_free() -> pd.DataFrame:
    """The book's large network with estimated channels, at the defaults, a drop on each core."""
    rows = []
    for clustering, receiver in (("dcc", "mmse"), ("none", "mmse"), ("none", "sic")):
        problem = jcran.draw_problem(jcran.CellFree(), 100, 4, clustering=clustering)
        for utility in ("sum", "min") if receiver == "mmse" else ("sum",):
            solve = partial(jcran.solve, problem, receiver=receiver, utility=utility)
            first_s, seconds = (timed(solve, 1)[0] for _ in range(2))
            row = {"clustering": clustering, "receiver": receiver, "utility": utility}
            cores = min(available_cores(), len(problem.channel))
            times = {
                "s_a_drop": seconds * cores / len(problem.channel),
                "compile_s": first_s - seconds,
            }
            rows.append(row | times)
    return pd.DataFrame(rows)


def _precision(rounds: int = 7) -> pd.DataFrame:
    """16 iterations in each precision, in turns, and the memory that XLA plans for a drop."""
    rows = []
    for users, compression, receiver in _PRECISION_CASES:
        double = draw(Size(jcran.Network(users_per_cell=users // 21), 8 if users < 1000 else 2))
        single = dataclasses.replace(double, channel=double.channel.astype(np.complex64))
        calls = [
            partial(jcran.solve, each, "sca", compression, receiver, 16, 0, effort=0)
            for each in (double, single)
        ]
        with operations.recording() as kernels:
            rates = [weighted_sum_rate(double, call()) for call in calls]
        seconds = np.array([[timed(call, 1)[0] for call in calls] for _ in range(rounds)])
        rows.append(
            {
                "K": users,
                "compression": compression,
                "receiver": receiver,
                "float32_ms": 1e3 * np.median(seconds[:, 1]) / len(double),
                "float32_mb": kernels[-1].memory_analysis().temp_size_in_bytes / 1e6,
                "time_over_float64": np.median(seconds[:, 1] / seconds[:, 0]),
                "rate_over_float64": rates[1] / rates[0],
            }
        )
    return pd.DataFrame(rows)


def _throughput(name: str) -> float:
    """The median leaves out the call that compiles."""
    problem = draw(SIZES[name]._replace(drops=2 * SIZES[name].drops))
    solve = partial(jcran.solve, problem, receiver="mmse", max_iterations=24, **ROUGH_ASCENT)
    return len(problem.channel) / timed(solve)[0]


def _cores(sizes: list[str], rounds: int = 7) -> pd.DataFrame:
    """Two processes, confined before JAX starts its threads, take turns so that drift cancels."""
    everywhere, rows = os.sched_getaffinity(0), []
    with fresh_process({min(everywhere)}) as one, fresh_process(everywhere) as every:
        for name in sizes:
            turns = [
                process.submit(_throughput, name).result() for process in (one, every) * rounds
            ]
            alone, together = np.array(turns[::2]), np.array(turns[1::2])
            rows.append(
                {
                    "size": name,
                    "one_core_drops_per_s": np.median(alone),
                    "all_cores_drops_per_s": np.median(together),
                    "ratio": np.median(together / alone),
                }
            )
    return pd.DataFrame(rows)
