"""The three kinds of result figure. Bands are 95 % intervals over drops."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from jcran.report import style
from jcran.report.statistics import mean_band
from jcran.report.summary import read_case
from jcran.solution import Status

CELL_RATE_LABEL = "Rate per cell (Mbps)"
_LEAST_FOR_CDF_BAND = 5  # realisations; with fewer, the band is ragged and hides the curves


def set_title(axes: Axes, title: str, rows: pd.DataFrame) -> None:
    """No figure hides a drop that failed or did not converge."""
    counts = {name: int(rows[name].sum()) for name in ("unconverged", "failed")}
    notes = [
        f"{count} of {int(rows.drops.sum())} drops {name}"
        for name, count in counts.items()
        if count
    ]
    axes.set_title("\n".join(filter(None, [title, ", ".join(notes)])))


@style.styled()
def rate_cdf(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    stem: Path,
) -> list[Path]:
    figure, panels = style.new_figure(len(capacities))
    styles = style.line_styles(results, schemes)
    realisations = len(np.unique(results.realisation))
    banded = realisations >= _LEAST_FOR_CDF_BAND
    for axes, fronthaul in zip(panels, capacities, strict=True):
        rows = summary[summary.scheme.isin(schemes) & (summary.fronthaul_mbps == fronthaul)]
        right = 1e-9
        for position, scheme in enumerate(rows.scheme):
            case = read_case(results, scheme, fronthaul)
            if not (solved := case.status != Status.FAILED).any():
                continue
            rates = case.rate_mbps[solved]
            grid = np.unique(np.quantile(rates, np.linspace(0, 1, 201)))
            share = np.searchsorted(np.sort(rates, axis=None), grid, side="right") / rates.size
            # Staggered markers tell apart curves that coincide.
            spacing = 0.18 * position / len(rows), 0.18
            axes.plot([grid[0], *grid], [0, *share], **styles[scheme], markevery=spacing)
            if banded:
                half, colour = (
                    _cdf_band(rates, case.realisation[solved], grid),
                    styles[scheme]["color"],
                )
                axes.fill_between(grid, share - half, share + half, color=colour, alpha=0.15, lw=0)
            right = max(right, float(np.quantile(rates, 0.97)))
        axes.set(xlabel="User rate (Mbps)", xlim=(0, 1.05 * right), ylim=(0, 1))
        set_title(axes, f"{fronthaul:g} Mbps of fronthaul per cell", rows)
    panels[0].set_ylabel("Share of users at or below the rate")
    if not banded:
        figure.suptitle(f"Too few independent realisations ({realisations}) for bands", size=8)
    return style.save(figure, stem)


def _cdf_band(
    rates: Float[np.ndarray, "drops K"],
    realisation: Int[np.ndarray, " drops"],
    grid: Float[np.ndarray, " G"],
) -> Float[np.ndarray, " G"]:
    """The half-width, from each drop's own CDF. A few thousand drops already make it invisible."""
    some = slice(0, 4096)
    own = np.stack([np.searchsorted(drop, grid, side="right") for drop in np.sort(rates[some])])
    return mean_band(own / rates.shape[1], realisation[some])[1]


def draw_curve(
    axes: Axes, x: Any, rows: pd.DataFrame, look: dict[str, Any], column: str = "cell_rate"
) -> None:
    axes.plot(x, rows[f"{column}_mbps"], **look)
    low, high = rows[f"{column}_low_mbps"], rows[f"{column}_high_mbps"]
    if len(rows) == 1:
        axes.vlines(x, low, high, color=look["color"])
    axes.fill_between(x, low, high, color=look["color"], alpha=0.15, lw=0)


@style.styled()
def rate_by_fronthaul(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    stem: Path,
    total: bool = False,
) -> list[Path]:
    """With `total`, against the sum over links and not their mean."""
    figure, (axes,) = style.new_figure()
    summary = summary[summary.scheme.isin(schemes) & np.isfinite(summary.fronthaul_mbps)]
    scale, bounded = results.sizes["station"] if total else 1, set()
    for scheme, look in style.line_styles(results, schemes).items():
        rows, split = summary[summary.scheme == scheme], results.split.sel(scheme=scheme).item()
        draw_curve(axes, rows.fronthaul_mbps * scale, rows, look)
        if (
            "cell_bound_mbps" in rows
            and rows.cell_bound_mbps.notna().any()
            and split not in bounded
        ):
            bounded.add(split)
            whose = {"given": "", "adaptive": ", any split"}.get(split, f", {split} split")
            bound = {"color": look["color"], "linestyle": ":", "label": "Cut-set bound" + whose}
            draw_curve(axes, rows.fronthaul_mbps * scale, rows, bound, "cell_bound")
    axes.set(
        xlabel="Total fronthaul (Mbps)" if total else "Fronthaul per cell (Mbps)",
        ylabel=CELL_RATE_LABEL,
    )
    axes.set(xlim=(0, None), ylim=(0, None))
    set_title(axes, "", summary)
    return style.save(figure, stem)


@style.styled()
def rate_by_cluster_size(
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    capacities: Sequence[float],
    stem: Path,
) -> list[Path]:
    figure, panels = style.new_figure(len(capacities))
    sizes = results.cluster_size.to_series()
    families: dict[str, list[str]] = {}
    for scheme in sorted(schemes, key=sizes.__getitem__):
        families.setdefault(results.clustering.sel(scheme=scheme).item(), []).append(scheme)
    styles = style.line_styles(results, [family[0] for family in families.values()], by_size=False)
    for axes, fronthaul in zip(panels, capacities, strict=True):
        rows = summary[summary.fronthaul_mbps == fronthaul].set_index("scheme").loc[list(schemes)]
        for family in families.values():
            draw_curve(axes, sizes[family], rows.loc[family], styles[family[0]])
        axes.set(xlabel="Cluster size (cells)", xticks=sorted(set(sizes[list(schemes)])))
        set_title(axes, f"{fronthaul:g} Mbps of fronthaul per cell", rows)
    panels[0].set(ylabel=CELL_RATE_LABEL, ylim=(0, None))
    return style.save(figure, stem)
