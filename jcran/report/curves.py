"""Drawing results on one Matplotlib axes. Bands are 95 % intervals over drops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jcran.report import style
from jcran.report.measures import CELL_RATE, Measure, raised_by
from jcran.report.statistics import mean_band
from jcran.report.stored import read_case
from jcran.report.summary import gap_text, interval_columns
from jcran.solution import Status

LEAST_FOR_CDF_BAND = 5  # realisations; with fewer, the band is ragged and hides the curves


def set_title(axes: Axes, title: str, rows: pd.DataFrame) -> None:
    """No figure hides a drop that failed or did not converge."""
    counts = {name: int(rows[name].sum()) for name in ("unconverged", "failed")}
    notes = [
        f"{count} of {int(rows.drops.sum())} drops {name}"
        for name, count in counts.items()
        if count
    ]
    lines = [title, ", ".join(notes)]
    if "gap" in rows and rows.gap.notna().any():
        lines.append(f"largest gap {gap_text(rows.gap.max())}")
    axes.set_title("\n".join(filter(None, lines)))


def title_at(axes: Axes, fronthaul_mbps: float, rows: pd.DataFrame) -> None:
    set_title(axes, f"{fronthaul_mbps:g} Mbps of fronthaul per cell", rows)


def _rows_at(summary: pd.DataFrame, schemes: Sequence[str], fronthaul_mbps: float) -> pd.DataFrame:
    return summary[summary.scheme.isin(schemes) & (summary.fronthaul_mbps == fronthaul_mbps)]


def _stagger(position: int, rows: pd.DataFrame) -> tuple[float, float]:
    """Staggered markers tell apart curves that coincide."""
    return 0.18 * position / len(rows), 0.18


def rate_cdf(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    fronthaul_mbps: float,
) -> None:
    styles, rows = style.line_styles(results, schemes), _rows_at(summary, schemes, fronthaul_mbps)
    right = 1e-9
    for position, scheme in enumerate(rows.scheme):
        case = read_case(results, scheme, fronthaul_mbps)
        if not (solved := case.status != Status.FAILED).any():
            continue
        rates = case.rate_mbps[solved]
        grid = np.unique(np.quantile(rates, np.linspace(0, 1, 201)))
        share = np.searchsorted(np.sort(rates, axis=None), grid, side="right") / rates.size
        axes.plot(
            [grid[0], *grid], [0, *share], **styles[scheme], markevery=_stagger(position, rows)
        )
        if len(np.unique(results.realisation)) >= LEAST_FOR_CDF_BAND:
            half = _cdf_band(rates, case.realisation[solved], grid)
            _band(axes, grid, share - half, share + half, styles[scheme])
        right = max(right, float(np.quantile(rates, 0.97)))
    axes.set(xlabel="User rate (Mbps)", xlim=(0, 1.05 * right), ylim=(0, 1))
    axes.set_ylabel("Share of users at or below the rate")
    title_at(axes, fronthaul_mbps, rows)


def _cdf_band(
    rates: Float[np.ndarray, "drops K"],
    realisation: Int[np.ndarray, " drops"],
    grid: Float[np.ndarray, " G"],
) -> Float[np.ndarray, " G"]:
    """The half-width, from each drop's own CDF. A few thousand drops already make it invisible."""
    some = slice(0, 4096)
    own = np.stack([np.searchsorted(drop, grid, side="right") for drop in np.sort(rates[some])])
    return mean_band(own / rates.shape[1], realisation[some])[1]


def draw_curve(axes: Axes, x: Any, rows: pd.DataFrame, look: dict[str, Any], name: str) -> None:
    value, low, high = (rows[column] for column in interval_columns(name))
    axes.plot(x, value, **look)
    if len(rows) == 1 or look.get("linestyle") == "none":
        axes.vlines(x, low, high, color=look["color"])
    else:
        _band(axes, x, low, high, look)


def _band(axes: Axes, x: Any, low: Any, high: Any, look: dict[str, Any]) -> None:
    axes.fill_between(x, low, high, color=look["color"], alpha=0.15, lw=0)


def rate_by_fronthaul(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    measure: Measure,
    total: bool = False,
) -> None:
    """With `total`, against the sum over links and not their mean."""
    summary = summary[summary.scheme.isin(schemes) & np.isfinite(summary.fronthaul_mbps)]
    scale, bounded = results.sizes["station"] if total else 1, set()
    for scheme, look in style.line_styles(results, schemes).items():
        rows, own = summary[summary.scheme == scheme], style.rows_of(results, scheme)
        label = f"Cut-set bound{own['split'].bound_label}{own['csi'].bound_label}"
        if 2 * len(rows) < summary.scheme.value_counts().max():  # too few points to join
            face = look["color"] if look["linestyle"] == "-" else "white"
            look = look | {"linestyle": "none", "markersize": 5, "markerfacecolor": face}
        draw_curve(axes, rows.fronthaul_mbps * scale, rows, look, measure.name)
        if (
            measure.bound
            and f"{measure.bound}_mbps" in rows
            and rows[f"{measure.bound}_mbps"].notna().any()
            and label not in bounded
        ):
            bounded.add(label)
            bound = {"color": look["color"], "linestyle": ":", "label": label}
            draw_curve(axes, rows.fronthaul_mbps * scale, rows, bound, measure.bound)
    axes.set(
        xlabel="Total fronthaul (Mbps)" if total else "Fronthaul per cell (Mbps)",
        ylabel=measure.axis_label,
    )
    axes.set(xlim=(0, None), ylim=(0, None))
    set_title(axes, "", summary)


def rate_by_cluster_size(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    fronthaul_mbps: float,
    measure: Measure = CELL_RATE,
) -> None:
    """A curve joins the schemes that differ in nothing but their size."""
    sizes = results.cluster_size.to_series()
    rows = _rows_at(summary, schemes, fronthaul_mbps).set_index("scheme")
    families: dict[tuple, list[str]] = {}
    for scheme in sorted((each for each in schemes if each in rows.index), key=sizes.__getitem__):
        choices = tuple(row.name for row in style.rows_of(results, scheme).values())
        cap = results.max_dimensions.sel(scheme=scheme).item()
        families.setdefault((*choices, cap), []).append(scheme)
    styles = style.line_styles(results, [family[0] for family in families.values()], by_size=False)
    for family in families.values():
        draw_curve(axes, sizes[family], rows.loc[family], styles[family[0]], measure.name)
    axes.set(xlabel="Cluster size (cells)", xticks=sorted(set(sizes[list(schemes)])))
    axes.set_ylabel(measure.axis_label)
    title_at(axes, fronthaul_mbps, rows)


def convergence(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    schemes: Sequence[str],
    fronthaul_mbps: float,
) -> None:
    """The mean objective, until every curve is within a thousandth of its end.

    It has no bands: drops differ far more than iterations do, and all curves share their drops.
    """
    styles, rows = style.line_styles(results, schemes), _rows_at(summary, schemes, fronthaul_mbps)
    # Each slot's own objective, whatever the scheduler makes of the slots.
    measures = {each: raised_by(style.rows_of(results, each)["utility"].name) for each in schemes}
    right = 1
    for position, scheme in enumerate(rows.scheme):
        case = results.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
        if not (solved := case.status.values != Status.FAILED).any():
            continue
        cells = results.sizes["station"] if measures[scheme].per_cell else 1
        mean = case.history_mbps.values[solved].mean(0) / cells
        axes.plot(case.iteration.values, mean, **styles[scheme], markevery=_stagger(position, rows))
        right = max(right, int(np.argmax(mean >= 0.999 * mean[-1])))
    label = " or\n".join(dict.fromkeys(measure.history_label for measure in measures.values()))
    axes.set(xlabel="Iteration", ylabel=f"{label.capitalize()} (Mbps)", xlim=(0, right))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    title_at(axes, fronthaul_mbps, rows)
