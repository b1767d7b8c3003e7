"""The figures and tables of the standard report, and of the planning report that adds to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report import crossings, figures, layout, needed, network_map, planning, subbands
from jcran.report.export import write_csv
from jcran.report.measures import SPECTRAL_EFFICIENCY, efficiencies_of

_MOST_PANELS = 3


def write(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    total: bool = False,
) -> list[Path]:
    """Write the standard figures. With `total`, against the sum of the links' capacities."""
    (results,), (summary,) = studies.values(), summaries.values()
    shown = figures.Shown(results, summary, results.scheme.values.tolist())
    cdfs = figures.rate_cdf(shown, _some_capacities(results))
    paths = layout.write(cdfs, directory / "cdf", figures.cdf_note(results))
    if results.sizes["fronthaul_mbps"] > 1 or "bound_mbps" in results:
        panels = figures.rate_by_fronthaul(shown, shown.measures, total=total)
        paths += layout.write(panels, directory / "rate_vs_fronthaul")
    if measures := [each for each in efficiencies_of(summary) if each is not SPECTRAL_EFFICIENCY]:
        panels = figures.rate_by_fronthaul(shown, measures, total=total)
        paths += layout.write(panels, directory / "efficiency")
    if summary.cell_free.all() and len(found := crossings.table(results, summary)):
        print("", crossings.as_text(results, found), sep="\n")
        paths.append(write_csv(found, directory / "crossings.csv"))
    if gains := figures.gain_by_fronthaul(shown, only_if_close=True):
        paths += layout.write(gains, directory / "paired_gain")
    if loads := subbands.panels(shown, _some_capacities(results)):
        paths += layout.write(loads, directory / "subband_loads")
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
    print("", needed.as_text(results, needs), sep="\n")
    if not needs.buildable.all():
        print("buildable: an adaptive split changes with every drop.")
    paths += [write_csv(needs, directory / "target.csv"), write_csv(links, directory / "links.csv")]
    if "mast_m" in results:
        middle = float(results.fronthaul_mbps[results.sizes["fronthaul_mbps"] // 2])
        paths += network_map.draw(results, links, middle, directory / "map")
    return paths


def write_convergence(results: xr.Dataset, summary: pd.DataFrame, stem: Path) -> list[Path]:
    """Write the convergence figure, if the study stored its history."""
    if "history_mbps" not in results:
        return []
    shown = figures.Shown(results, summary, results.scheme.values.tolist())
    return layout.write(figures.convergence(shown, _some_capacities(results)), stem)


def _some_capacities(results: xr.Dataset) -> list[float]:
    capacities = results.fronthaul_mbps.values
    chosen = np.linspace(0, len(capacities) - 1, _MOST_PANELS).round().astype(int)
    return capacities[np.unique(chosen)].tolist()
