"""The figures and tables of the standard report, and of the planning report that adds to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report import figures, network_map, planning
from jcran.report.export import write_csv

_MOST_PANELS = 3


def write(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    total: bool = False,
) -> list[Path]:
    """With `total`, rates are drawn against the sum of the links' capacities."""
    (results,), (summary,) = studies.values(), summaries.values()
    given = results, summary, results.scheme.values.tolist()
    paths = figures.rate_cdf(*given, _some_capacities(results), directory / "cdf")
    if np.isfinite(results.fronthaul_mbps.values).sum() > (0 if "bound_mbps" in results else 1):
        paths += figures.rate_by_fronthaul(*given, directory / "rate_vs_fronthaul", total)
    return paths


def write_for_planner(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    target_cell_rate_mbps: float,
) -> list[Path]:
    paths, (results,) = write(studies, summaries, directory, total=True), studies.values()
    needs = planning.fronthaul_for_target(results, target_cell_rate_mbps)
    links = planning.link_table(results)
    print("", needs.round(1).to_string(index=False), sep="\n")
    print("inf: no capacity run reaches the target. An adaptive split changes with every drop.")
    paths += [write_csv(needs, directory / "target.csv"), write_csv(links, directory / "links.csv")]
    if "mast_m" in results:
        middle = float(results.fronthaul_mbps[results.sizes["fronthaul_mbps"] // 2])
        paths += network_map.draw(results, links, middle, directory / "map")
    return paths


def write_convergence(results: xr.Dataset, summary: pd.DataFrame, stem: Path) -> list[Path]:
    """Under any report, if the study stored its history."""
    if "history_mbps" not in results:
        return []
    schemes = results.scheme.values.tolist()
    return figures.convergence(results, summary, schemes, _some_capacities(results), stem)


def _some_capacities(results: xr.Dataset) -> list[float]:
    capacities = results.fronthaul_mbps.values
    chosen = np.linspace(0, len(capacities) - 1, _MOST_PANELS).round().astype(int)
    return capacities[np.unique(chosen)].tolist()
