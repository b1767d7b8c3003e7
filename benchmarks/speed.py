"""Drops a second against the CVXPY workflow, and quality against time for each method."""

import itertools
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl

import jcran
from benchmarks import peer
from benchmarks.bridge import to_peer
from benchmarks.common import (
    EQUAL_QUALITY,
    EQUAL_QUALITY_SHARE,
    PLAIN_ITERATIONS,
    SIZES,
    draw,
    timed,
    weighted_sum_rate,
)
from jcran import methods
from jcran.compute.execution import available_cores
from jcran.report import style

METHODS = ("sca_plain", "sca", "separate", "lbfgs")
ITERATION_LIMITS = (5, 20, PLAIN_ITERATIONS)
PEER_DROPS = 2


def run(directory: Path, sizes: list[str]) -> dict[str, pd.DataFrame]:
    rows, curves = [], []
    for name in sizes:
        problem = draw(SIZES[name])
        schemes = list(itertools.product(("single_user", "wyner_ziv"), ("mmse", "sic")))
        for compression, receiver in schemes[: 1 if problem.clusters is not None else None]:
            label = {"size": name, "compression": compression, "receiver": receiver}
            row, points = _measure(problem, compression, receiver)
            rows.append(label | row)
            curves += [label | point for point in points]
            pd.DataFrame(rows).to_csv(directory / "speed.csv", index=False)
            pd.DataFrame(curves).to_csv(directory / "quality_vs_time.csv", index=False)
            print(f"{name} {compression} {receiver}: {row['times_peer_wall']:.0f} x", flush=True)
    tables = {"speed": pd.DataFrame(rows), "quality_vs_time": pd.DataFrame(curves)}
    plot(tables["speed"], tables["quality_vs_time"], directory / "quality_vs_time")
    return tables


def _measure(
    problem: jcran.Problem, compression: str, receiver: str
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    solve = partial(jcran.solve, problem, compression=compression, receiver=receiver)
    drops = len(problem.channel)
    points: list[dict[str, Any]] = []

    # Each is an upper bound, since it includes every drop's start.
    compile_s = {name: timed(partial(solve, name, max_iterations=0), 1)[0] for name in METHODS}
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

    row = _time_peer(problem, compression, receiver)
    for name, settings in (("equal", EQUAL_QUALITY), ("default", {})):
        seconds, solution = timed(partial(solve, **settings), 5 if settings else 1)
        row |= {
            f"{name}_ms": 1e3 * seconds / drops,
            f"{name}_quality": weighted_sum_rate(problem, solution) / reference,
            f"{name}_iterations": solution.iterations.mean(),
            f"{name}_unconverged": int((solution.status != jcran.Status.CONVERGED).sum()),
        }
    matched = 1 if row["equal_quality"] >= EQUAL_QUALITY_SHARE else np.nan
    row |= {
        f"times_peer_{kind}": matched * row[f"peer_{kind}_ms"] / row["equal_ms"]
        for kind in ("wall", "solver")
    }
    return row | {
        "default_times_peer_wall": row["peer_wall_ms"] / row["default_ms"],
        "drops": drops,
        "compile_s": compile_s["sca"],
    }, points


def _time_peer(problem: jcran.Problem, compression: str, receiver: str) -> dict[str, Any]:
    """Milliseconds a drop for 100 steps from our own start, as if every core ran a drop at once.

    Large sizes run their first steps only, and are scaled. Building the CVXPY problem is left out.
    """
    steps = PLAIN_ITERATIONS if problem.channel[0].size < 10_000 else 10
    wall_s = solver_s = mismatch = 0.0
    for index in range(PEER_DROPS):
        drop = problem[index]
        ours = partial(jcran.solve, drop, "sca_plain", compression, receiver, tolerance=0)
        instance, beamformers, noise = to_peer(drop, ours(max_iterations=0), compression, receiver)
        with threadpoolctl.threadpool_limits(1):
            peer.convex_step(instance, beamformers, noise)
            start = time.perf_counter()
            for _ in range(steps):
                step = peer.convex_step(instance, beamformers, noise)
                beamformers, noise = step.beamformers, step.quantization_noise
                solver_s += step.solver_seconds
            wall_s += time.perf_counter() - start
        reached = peer.weighted_sum_rate(instance, beamformers, noise) / np.log(2)
        mismatch = max(
            mismatch, abs(reached / weighted_sum_rate(drop, ours(max_iterations=steps)) - 1)
        )
    scale = 1e3 * PLAIN_ITERATIONS / steps / PEER_DROPS / available_cores()
    return {
        "peer_wall_ms": wall_s * scale,
        "peer_solver_ms": solver_s * scale,
        "peer_steps_timed": steps,
        "peer_mismatch": mismatch,
    }


@style.styled()
def plot(speed: pd.DataFrame, curves: pd.DataFrame, stem: Path) -> None:
    """Single-user compression; the CSV files hold Wyner-Ziv too."""
    speed, curves = (table[table.compression == "single_user"] for table in (speed, curves))
    sizes = [size for size in SIZES if size in set(speed["size"])]
    figure, panels = style.new_figure(len(sizes), share_y=False)
    colours = {name: row.look[0] for name, row in methods.METHODS.items() if row.look}
    for axes, size in zip(panels, sizes, strict=True):
        for (method, receiver), rows in curves[curves["size"] == size].groupby(
            ["method", "receiver"]
        ):
            axes.plot(
                rows.ms,
                100 * rows.quality,
                "o--" if receiver == "mmse" else "o-",
                color=colours[method],
                label=f"{method}, {receiver}",
            )
        for row in speed[speed["size"] == size].itertuples():
            axes.plot(
                row.peer_wall_ms,
                100,
                "*",
                ms=10,
                mec="black",
                mfc="white" if row.receiver == "mmse" else "black",
                label=f"CVXPY and Clarabel, {row.receiver}",
            )
        axes.axhline(100 * EQUAL_QUALITY_SHARE, color="0.4", lw=0.6)
        axes.set(
            xscale="log",
            xlabel="Time a drop (ms)",
            title=f"L x K = {size.replace('x', ' x ')}",
        )
        axes.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("% of the rate after 100 plain iterations")
    style.save(figure, stem)
