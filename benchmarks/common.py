"""The problems and the stopwatch that all parts of the benchmark share."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jcran

PLAIN_ITERATIONS = 100

MULTI_CLUSTER = jcran.Network(
    sites=65,
    cooperating_sites=65,
    sectors=1,
    users_per_cell=2,
    bs_antennas=4,
    site_spacing_m=200.0,
    association="nearest",
)


class Size(NamedTuple):
    network: jcran.Network
    drops: int
    cluster_size: int | None = None


SIZES = {
    "3 x 6": Size(jcran.Network(cooperating_sites=1, users_per_cell=2), 256),
    "21 x 42": Size(jcran.Network(users_per_cell=2), 32),
    "21 x 420": Size(jcran.Network(), 8),
    "21 x 4,200": Size(jcran.Network(users_per_cell=200), 2),
    "65 x 130": Size(MULTI_CLUSTER, 4, cluster_size=6),
}


def draw(size: Size, seed: int = 0) -> jcran.Problem:
    """Log-normal weights; half of the drops have 120 Mbps links and half 320."""
    problem = jcran.draw_problem(size.network, 120, size.drops, seed)
    weights = np.exp(0.5 * np.random.default_rng(seed).standard_normal(problem.weights.shape))
    capacity = problem.capacity * np.where(np.arange(size.drops) % 2, 320 / 120, 1)[:, None]
    clusters = None
    if size.cluster_size:
        strength = np.linalg.norm(problem.channel, axis=(3, 4)).swapaxes(1, 2)
        clusters = np.argsort(np.argsort(-strength)) < size.cluster_size
    return dataclasses.replace(problem, weights=weights, capacity=capacity, clusters=clusters)


def wide_link(snr_db: float, drops: int) -> jcran.Problem:
    """3 x 4 under Rayleigh fading, with one wide link and two narrow: its optima lie far apart."""
    channel = np.random.default_rng(0).standard_normal((drops, 3, 4, 2, 2, 2)) @ [1, 1j] / 2**0.5
    return jcran.Problem(channel, 10 ** (snr_db / 10), 1, [200, 4, 4])


def weighted_sum_rate(problem: jcran.Problem, solution: jcran.Solution) -> float:
    """The mean over drops. It is NaN if any drop failed."""
    return float((problem.weights * solution.rates).sum(-1).mean())


def rounded(value: float, digits: int = 2) -> str:
    """A figure for a table, with as many significant digits as a timing deserves."""
    return f"{float(f'{value:.{digits}g}'):,.10g}" if np.isfinite(value) else "not reached"


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median wall time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result
