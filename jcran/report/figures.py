"""The figures that a run writes: panels of curves, with one legend, as PNG and PDF."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jcran.report import curves, style
from jcran.report.measures import panels_for


def _panels(
    draw: Callable,
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    share_y: bool = True,
) -> Figure:
    """One for each capacity."""
    figure, panels = style.new_figure(len(capacities), share_y)
    for axes, fronthaul_mbps in zip(panels, capacities, strict=True):
        draw(axes, results, summary, schemes, fronthaul_mbps)
    for axes in panels[1:]:
        axes.set_ylabel("")
    return figure


@style.styled()
def rate_cdf(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    stem: Path,
) -> list[Path]:
    figure = _panels(curves.rate_cdf, results, summary, schemes, capacities)
    if (realisations := len(np.unique(results.realisation))) < curves.LEAST_FOR_CDF_BAND:
        figure.suptitle(f"Too few independent realisations ({realisations}) for bands", size=8)
    return style.save(figure, stem)


@style.styled()
def rate_by_cluster_size(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    stem: Path,
) -> list[Path]:
    figure = _panels(curves.rate_by_cluster_size, results, summary, schemes, capacities)
    figure.axes[0].set_ylim(0, None)
    return style.save(figure, stem)


@style.styled()
def convergence(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    stem: Path,
) -> list[Path]:
    figure = _panels(curves.convergence, results, summary, schemes, capacities, share_y=False)
    return style.save(figure, stem)


@style.styled()
def rate_by_fronthaul(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    stem: Path,
    total: bool = False,
) -> list[Path]:
    measures = panels_for(summary[summary.scheme.isin(schemes)])
    figure, (panels,) = style.new_grid(1, len(measures))
    for axes, measure in zip(panels, measures, strict=True):
        curves.rate_by_fronthaul(axes, results, summary, schemes, measure, total)
    return style.save(figure, stem)
