"""Drops a second against the CVXPY workflow, and quality against time for each method."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl
from matplotlib.axes import Axes

import jcran
from benchmarks import operations, peer
from benchmarks.bridge import to_peer
from benchmarks.common import (
    EQUAL_QUALITY_SHARE,
    PLAIN_ITERATIONS,
    ROUGH_ASCENT,
    SIZES,
    Size,
    draw,
    timed,
    weighted_sum_rate,
)
from benchmarks.machine import peak_flops
from benchmarks.plots import against_time, looks_by
from jcran.compute.execution import available_cores
from jcran.report import layout
from jcran.report.appearance import appearance
from jcran.report.colours import GREY

METHODS = ("sca_plain", "sca", "separate", "lbfgs")
ITERATION_LIMITS = (5, 20, PLAIN_ITERATIONS)
PEER_DROPS, ROUNDS = 2, 5
_MARGIN = 5e-4  # so that a setting still reaches equal quality on other drops


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    rows, curves = [], []
    for name in sizes:
        problem = draw(SIZES[name])
        schemes = list(itertools.product(("single_user", "wyner_ziv"), ("mmse", "sic")))
        for compression, receiver in schemes[: 1 if problem.clusters is not None else None]:
            label = {"size": name, "compression": compression, "receiver": receiver}
            row, points = _measure(SIZES[name], problem, compression, receiver)
            rows.append(label | row)
            curves += [label | point for point in points]
            pd.DataFrame(rows).to_csv(directory / "speed.csv", index=False)
            pd.DataFrame(curves).to_csv(directory / "quality_vs_time.csv", index=False)
            print(f"{name} {compression} {receiver}: {row['times_peer_wall']:.0f} x", flush=True)
    tables = {"speed": pd.DataFrame(rows), "quality_vs_time": pd.DataFrame(curves)}
    plot(tables["speed"], tables["quality_vs_time"], directory / "quality_vs_time")
    return tables


def _measure(
    size: Size, problem: jcran.Problem, compression: str, receiver: str
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    solve = partial(jcran.solve, problem, compression=compression, receiver=receiver)
    drops = len(problem.channel)
    points: list[dict[str, Any]] = []

    # Each is an upper bound, since it includes every drop's start.
    compile_s = {}
    for name in METHODS:
        with operations.recording() as kernels:
            compile_s[name] = timed(partial(solve, name, max_iterations=0), 1)[0]
        if name == "sca":
            program_text = kernels[-1].as_text()
    for method in METHODS:
        for limit in ITERATION_LIMITS:
            seconds, solution = timed(partial(solve, method, max_iterations=limit, tolerance=0), 1)
            points.append(
                {
                    "method": method,
                    "iterations": limit,
                    "ms": 1e3 * seconds / drops,
                    "quality": weighted_sum_rate(problem, solution),
                }
            )
    reference = points[len(ITERATION_LIMITS) - 1]["quality"]
    points = [
        point | {"quality": point["quality"] / reference, "compile_s": compile_s[point["method"]]}
        for point in points
    ]

    limit = _equal_quality_limit(size, compression, receiver)
    calls = {"equal": partial(solve, max_iterations=limit, **ROUGH_ASCENT), "default": solve}
    row: dict[str, Any] = {"drops": drops, "equal_limit": limit, "compile_s": compile_s["sca"]}
    for name, call in calls.items():
        solution = call()
        row |= {
            f"{name}_quality": weighted_sum_rate(problem, solution) / reference,
            f"{name}_iterations": solution.iterations.mean(),
            f"{name}_unconverged": int((solution.status != jcran.Status.CONVERGED).sum()),
        }

    time_peer, turns = _peer(problem, compression, receiver), []
    for _ in range(ROUNDS):
        turn = time_peer() | {"equal_ms": 1e3 * timed(calls["equal"], 5)[0] / drops}
        turns.append(turn | {"default_ms": 1e3 * timed(calls["default"], 1)[0] / drops})
    times = pd.DataFrame(turns)
    row |= times.median().to_dict()
    matched = 1 if row["equal_quality"] >= EQUAL_QUALITY_SHARE else np.nan
    for kind in ("wall", "solver"):
        ratios = matched * times[f"peer_{kind}_ms"] / times.equal_ms
        row[f"times_peer_{kind}"] = ratios.median()
        row |= {f"least_times_{kind}": ratios.min(), f"most_times_{kind}": ratios.max()}
    flops = operations.count(calls["equal"], program_text).flops / drops
    return row | {
        "default_times_peer_wall": (times.peer_wall_ms / times.default_ms).median(),
        "equal_mflop": flops / 1e6,
        "peak_gflops": peak_flops() / 1e9,
        "share_of_peak": flops / (row["equal_ms"] / 1e3) / peak_flops(),
    }, points


def _equal_quality_limit(size: Size, compression: str, receiver: str) -> int:
    """The fewest iterations that reach equal quality with a margin, on drops that are not timed."""
    problem = draw(size, seed=1)
    solve = partial(jcran.solve, problem, compression=compression, receiver=receiver)
    plain = solve("sca_plain", max_iterations=PLAIN_ITERATIONS, tolerance=0)
    wanted = (EQUAL_QUALITY_SHARE + _MARGIN) * weighted_sum_rate(problem, plain)
    for limit in range(1, PLAIN_ITERATIONS):
        if weighted_sum_rate(problem, solve(max_iterations=limit, **ROUGH_ASCENT)) >= wanted:
            break
    return limit


def _peer(
    problem: jcran.Problem, compression: str, receiver: str
) -> Callable[[], dict[str, float]]:
    """Milliseconds a drop for 100 steps from our own start, as if every core ran a drop at once.

    Large sizes run their first steps only, and are scaled. Building the CVXPY problem is left out.
    """
    steps = PLAIN_ITERATIONS if problem.channel[0].size < 10_000 else 10
    scale, cases = 1e3 * PLAIN_ITERATIONS / steps / PEER_DROPS / available_cores(), []
    for drop in problem[:PEER_DROPS]:
        ours = partial(jcran.solve, drop, "sca_plain", compression, receiver, tolerance=0)
        start = to_peer(drop, ours(max_iterations=0), compression, receiver)
        cases.append((start, weighted_sum_rate(drop, ours(max_iterations=steps))))

    @threadpoolctl.threadpool_limits.wrap(1)
    def measure() -> dict[str, float]:
        wall_s = solver_s = mismatch = 0.0
        for (instance, beamformers, noise), our_rate in cases:
            peer.convex_step(instance, beamformers, noise)
            began = time.perf_counter()
            for _ in range(steps):
                step = peer.convex_step(instance, beamformers, noise)
                beamformers, noise = step.beamformers, step.quantization_noise
                solver_s += step.solver_seconds
            wall_s += time.perf_counter() - began
            reached = peer.weighted_sum_rate(instance, beamformers, noise) / np.log(2)
            mismatch = max(mismatch, abs(reached / our_rate - 1))
        return {
            "peer_wall_ms": wall_s * scale,
            "peer_solver_ms": solver_s * scale,
            "peer_steps_timed": steps,
            "peer_mismatch": mismatch,
        }

    return measure


def plot(speed: pd.DataFrame, curves: pd.DataFrame, stem: Path) -> None:
    """Single-user compression; the CSV files hold Wyner-Ziv too."""
    speed, curves = (table[table.compression == "single_user"] for table in (speed, curves))
    looks = looks_by(curves[["method", "receiver"]])

    def draw_size(axes: Axes, size: str) -> None:
        for key, rows in curves[curves["size"] == size].groupby(["method", "receiver"]):
            axes.plot(rows.ms, 100 * rows.quality, **looks[key])
        for row in speed[speed["size"] == size].itertuples():
            receiver = appearance("receiver", row.receiver)
            face, label = "white" if receiver.dashed else GREY, f"CVXPY, {receiver.label}"
            axes.plot(row.peer_wall_ms, 100, "*", ms=10, mec=GREY, mfc=face, label=label)
        axes.axhline(100 * EQUAL_QUALITY_SHARE, color=GREY, lw=0.6)
        against_time(axes, "Rate over that of 100 plain iterations (%)")

    panels = [
        layout.Panel(partial(draw_size, size=size), f"{size.replace('x', ' cells x ')} users")
        for size in SIZES
        if size in set(speed["size"])
    ]
    with jcran.figure_style():
        layout.write(panels, stem)
