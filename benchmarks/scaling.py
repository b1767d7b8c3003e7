"""How time depends on cores, users, cells and antennas, and how well the hardware is used."""

import os
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jcran
from benchmarks.common import EQUAL_QUALITY, SIZES, Size, draw, timed
from benchmarks.machine import fresh_process
from jcran.compute.execution import available_cores


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    growth = _growth()
    tables = {"growth": growth, "arithmetic": _arithmetic(growth)}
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


def _arithmetic(growth: pd.DataFrame) -> pd.DataFrame:
    """Only the linear receiver's dense products count: 8 (L N)^2 K (4 + M) operations."""
    with jax.enable_x64():
        matrix = jnp.ones((3000, 3000))
        seconds, _ = timed(lambda: (matrix @ matrix).block_until_ready(), 5)
    peak, ours = 2 * 3000**3 / seconds / 1e9, 8 * 42**2 * 420 * 6 / growth.ms_an_iteration[0] / 1e6
    return pd.DataFrame(
        [{"gflops_21x420": ours, "gflops_large_product": peak, "share": ours / peak}]
    )


def _throughput(name: str) -> float:
    """The median leaves out the call that compiles."""
    problem = draw(SIZES[name]._replace(drops=2 * SIZES[name].drops))
    solve = partial(jcran.solve, problem, receiver="mmse", **EQUAL_QUALITY)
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
