"""What `effort` buys: quality against time, and the proportional-fair scheduler's own measure."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jcran
from benchmarks.common import PLAIN_ITERATIONS, SIZES, draw, rounded, timed, wide_link
from jcran.report import layout
from jcran.report.looks import Look, looks_of

EFFORTS = (0, 1, 4, 16)


def run(directory: Path) -> dict[str, pd.DataFrame]:
    problems = {
        "3 x 4, one wide link": wide_link(60, 128),
        "21 x 42": draw(SIZES["21 x 42"]),
        "21 x 420": draw(SIZES["21 x 420"]),
    }
    efforts = {name: _by_effort(problem) for name, problem in problems.items()}
    plot(efforts, directory / "quality_by_effort")
    table = pd.DataFrame(
        {"Cells x users": name}
        | {
            row.effort: f"{100 * row.mean_share:.1f} ({100 * row.worst_share:.0f}), "
            f"{rounded(row.ms)} ms"
            for row in rows.itertuples()
        }
        | {"Unconverged": str(rows.unconverged[1:].max())}
        for name, rows in efforts.items()
    )
    return {"effort": table, "slots": _proportional_fairness()}


def _by_effort(problem: jcran.Problem) -> pd.DataFrame:
    """With the linear receiver. Each drop's share is of its own objective at the highest effort."""
    solve = partial(jcran.solve, problem, receiver="mmse")
    calls = {
        "`sca_plain`, 100 iterations": partial(
            solve, "sca_plain", max_iterations=PLAIN_ITERATIONS, tolerance=0
        )
    }
    calls["Effort 0, no greedy start"] = partial(solve, effort=0, greedy_start=False)
    calls |= {f"Effort {effort}": partial(solve, effort=effort) for effort in EFFORTS}
    # The median leaves out a call that compiles.
    runs = {
        name: timed(call, 3 if rank < 4 else 1) for rank, (name, call) in enumerate(calls.items())
    }
    best = runs[f"Effort {EFFORTS[-1]}"][1].objective
    return pd.DataFrame(
        {
            "effort": name,
            "ms": 1e3 * seconds / len(problem),
            "mean_share": (solution.objective / best).mean(),
            "worst_share": (solution.objective / best).min(),
            "iterations": solution.iterations.mean(),
            "unconverged": int((solution.status != jcran.Status.CONVERGED).sum()),
        }
        for name, (seconds, solution) in runs.items()
    )


def _proportional_fairness(drops: int = 4) -> pd.DataFrame:
    """21 x 420 with the linear receiver, at 120 Mbps and over 40 slots."""
    solvers = {
        "Effort 0": jcran.Solver(effort=0),
        "Effort 1 (default)": jcran.Solver(),
        "Effort 1, greedy start": jcran.Solver(greedy_start=True),
    }
    rows = []
    for method in ("sca", "separate"):
        scheme, scheduler = (
            jcran.Scheme(method, receiver="mmse"),
            jcran.Scheduler("proportional_fair"),
        )
        row = {"Method": f"`{method}`"}
        for name, solver in solvers.items():
            study = jcran.Study(schemes=(scheme,), scheduler=scheduler, solver=solver, drops=drops)
            rates = jcran.simulate(study).rate_mbps.values.reshape(drops, -1)
            mean = (rates ** (1 / rates.shape[1])).prod(1).mean()
            row[name] = f"{mean:.2f} ({np.percentile(rates, 5):.2f})"
        rows.append(row)
    return pd.DataFrame(rows)


def plot(efforts: dict[str, pd.DataFrame], stem: Path) -> None:
    methods = pd.DataFrame({"method": ["sca_plain", "sca"], "receiver": "mmse"})
    of_plain, of_search = looks_by(methods).values()
    of_plain["linestyle"] = "none"

    def draw_efforts(axes: Axes, rows: pd.DataFrame) -> None:
        plain, search = rows.iloc[:1], rows.iloc[2:]
        axes.plot(search.ms, 100 * search.mean_share, **of_search)
        axes.plot(plain.ms, 100 * plain.mean_share, **of_plain)
        for point in search.itertuples():
            place = point.ms, 100 * point.mean_share
            axes.annotate(
                point.effort.split()[1], place, xytext=(1, -12), textcoords="offset points"
            )
        axes.margins(0.14)
        against_time(axes, f"Share of effort {EFFORTS[-1]} (%)")

    panels = [
        layout.Panel(partial(draw_efforts, rows=rows), name) for name, rows in efforts.items()
    ]
    with jcran.figure_style():
        layout.write(panels, stem)


def looks_by(choices: pd.DataFrame) -> dict[tuple[str, ...], Look]:
    """For each distinct row. The columns are keys of a scheme."""
    rows = choices.drop_duplicates().to_dict("records")
    fields = pd.DataFrame([jcran.Scheme(**row).as_stored() for row in rows])
    looks = looks_of(fields.rename(index=str)).values()
    return {tuple(row.values()): look for row, look in zip(rows, looks, strict=True)}


def against_time(axes: Axes, y_label: str) -> None:
    axes.set(xscale="log", xlabel="Time a drop (ms)", ylabel=y_label)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
