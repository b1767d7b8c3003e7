"""Drawing the schemes of `looks` on one Matplotlib axes. Bands are 95 % intervals over drops."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jcran.report import marks
from jcran.report.looks import Looks, appearances_of, capitalised, fields_of
from jcran.report.marks import Series
from jcran.report.measures import Measure, raised_by
from jcran.report.statistics import cdf_band
from jcran.report.stored import read_case
from jcran.report.summary import gap_text

LEAST_FOR_CDF_BAND = 5  # realisations; with fewer, the band is ragged and hides the curves
_CDF_SHOWN = 0.9  # of each curve's users, at least; the few beyond would squeeze the rest


def set_title(axes: Axes, title: str, rows: pd.DataFrame, series: Sequence[Series] = ()) -> None:
    """Title a panel with its failed and unconverged drops, and any missing interval."""
    counts = {name: int(rows[name].sum()) for name in ("unconverged", "failed")}
    notes = [
        f"{count} of {int(rows.drops.sum())} drops {name}"
        for name, count in counts.items()
        if count
    ]
    if (rows.realisations < rows.drops).any() and (count := int(rows.incomplete.sum())):
        notes.append(f"{count} of {int(rows.realisations.sum())} realisations incomplete")
    if "gap" in rows and rows.gap.notna().any():
        notes.append(f"largest gap {gap_text(rows.gap.max())}")
    ends = [end for each in series if not each.is_bound for end in each.high[~np.isnan(each.value)]]
    if missing := int(np.isnan(ends).sum()):
        notes.append(f"{missing} of {len(ends)} values have no interval")
    axes.set_title("\n".join(filter(None, [title, ", ".join(notes)])))


def per_link(summary: pd.DataFrame) -> str:
    return "per AP" if summary.cell_free.all() else "per cell"


def fronthaul_label(summary: pd.DataFrame) -> str:
    return f"Fronthaul {per_link(summary)} (Mbps)"


def at_capacity(fronthaul_mbps: float, summary: pd.DataFrame) -> str:
    if np.isinf(fronthaul_mbps):
        return "Unlimited fronthaul"
    return f"{fronthaul_mbps:g} Mbps of fronthaul {per_link(summary)}"


def rows_at(summary: pd.DataFrame, looks: Looks, fronthaul_mbps: float) -> pd.DataFrame:
    return summary[summary.scheme.isin(looks) & (summary.fronthaul_mbps == fronthaul_mbps)]


def _stagger(position: int, rows: pd.DataFrame) -> tuple[float, float]:
    """Staggered markers tell apart curves that coincide."""
    return 0.18 * position / len(rows), 0.18


def rate_cdf(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    looks: Looks,
    fronthaul_mbps: float,
    per_hertz: bool = False,
) -> None:
    rows, right = rows_at(summary, looks, fronthaul_mbps), 1e-9
    for position, scheme in enumerate(rows.scheme):
        case = read_case(results, scheme, fronthaul_mbps)
        if not (rates := case.rate_mbps[case.counted]).size:
            continue
        rates = rates / case.bandwidth_mhz if per_hertz else rates
        grid = np.unique(np.quantile(rates, np.linspace(0, 1, 201)))
        share = np.searchsorted(np.sort(rates, axis=None), grid, side="right") / rates.size
        axes.plot(
            [grid[0], *grid], [0, *share], **looks[scheme], markevery=_stagger(position, rows)
        )
        if len(rates) >= LEAST_FOR_CDF_BAND:
            marks.band(axes, grid, *_rising_band(rates, grid), looks[scheme])
        serving = rates[rates > 0] if rates.any() else rates
        right = max(right, min(1.2 * np.quantile(serving, _CDF_SHOWN), 1.03 * rates.max()))
    label = "User spectral efficiency (bit/s/Hz)" if per_hertz else "User rate (Mbps)"
    axes.set(xlabel=label, xlim=(0, right), ylim=(0, 1))
    axes.set_ylabel("CDF over users")
    set_title(axes, at_capacity(fronthaul_mbps, summary), rows)


def _rising_band(
    rates: Float[np.ndarray, "realisations K"], grid: Float[np.ndarray, " G"]
) -> tuple[Float[np.ndarray, " G"], Float[np.ndarray, " G"]]:
    """The CDF's band, widened until both ends rise as a CDF must."""
    low, high = cdf_band(rates, grid)
    return np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)


def rate_by_fronthaul(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    looks: Looks,
    measure: Measure,
    total: bool = False,
    draw: Callable[[Axes, Sequence[Series]], None] = marks.curves,
) -> None:
    """Plot a rate against the links' mean capacity, or with `total` against their sum."""
    summary, fields = summary[summary.scheme.isin(looks)], fields_of(results)
    scale, series, bounded = results.sizes["station"] if total else 1, [], set()
    for scheme, look in looks.items():
        rows, own = summary[summary.scheme == scheme], appearances_of(fields, scheme)
        series.append(Series.of(x := rows.fronthaul_mbps * scale, rows, measure.name, look))
        label = "Cut-set bound" + "".join(each.of_bound for each in own.values())
        has_bound = rows.filter([f"{measure.bound}_mbps"]).notna().any(axis=None)
        if measure.bound and has_bound and label not in bounded:
            bounded.add(label)
            bound = {"color": look["color"], "linestyle": ":", "label": label}
            series.append(Series.of(x, rows, measure.bound, bound))
    draw(axes, series)
    if axes.lines and summary.cell_free.all():
        marks.tick_at(axes, scale * summary.fronthaul_mbps)
    axes.set_xlabel("Total fronthaul (Mbps)" if total else fronthaul_label(summary))
    axes.set_ylabel(measure.axis_label)
    set_title(axes, "", summary, series)


def rate_by_cluster_size(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    looks: Looks,
    fronthaul_mbps: float,
    measure: Measure,
) -> None:
    """Plot a rate against cluster size. `looks` must leave the size out of the labels."""
    rows = rows_at(summary, looks, fronthaul_mbps)
    rows = rows.assign(cluster_size=rows.scheme.map(results.cluster_size.to_series()))
    marks.curves(axes, series := series_by_label(rows, looks, "cluster_size", measure))
    axes.set(xlabel="Cluster size (cells)", xticks=sorted(set(rows.cluster_size)))
    axes.set_ylabel(measure.axis_label)
    set_title(axes, at_capacity(fronthaul_mbps, summary), rows, series)


def series_by_label(rows: pd.DataFrame, looks: Looks, x: str, measure: Measure) -> list[Series]:
    labels = [looks[scheme]["label"] for scheme in rows.scheme]
    return [
        Series.of(own[x], own, measure.name, looks[own.scheme.iloc[0]])
        for _, own in rows.groupby(np.array(labels), sort=False)
    ]


def convergence(
    axes: Axes, results: xr.Dataset, summary: pd.DataFrame, looks: Looks, fronthaul_mbps: float
) -> None:
    """The mean objective, until every curve is within a thousandth of its end.

    It has no bands: drops differ far more than iterations do, and all curves share their drops.
    """
    rows, right = rows_at(summary, looks, fronthaul_mbps), 1
    # Each slot's own objective, whatever the scheduler makes of the slots.
    measures = {each: raised_by(results.utility.sel(scheme=each).item()) for each in looks}
    for position, scheme in enumerate(rows.scheme):
        if not (case := read_case(results, scheme, fronthaul_mbps)).solved.any():
            continue
        history = results.history_mbps.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
        cells = np.reshape(case.cells, (-1, 1)) if measures[scheme].per_cell else 1
        mean = (history.values / np.maximum(cells, 1))[case.solved].mean(0)
        if not (mean := mean[~np.isnan(mean)]).size:  # the rest is padding
            continue
        axes.plot(mean, **looks[scheme], markevery=_stagger(position, rows))
        right = max(right, int(np.argmax(mean >= 0.999 * mean[-1])))
    label = " or ".join(dict.fromkeys(measure.history_label for measure in measures.values()))
    axes.set(xlabel="Iteration", ylabel=f"{capitalised(label)} (Mbps)", xlim=(0, right))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    set_title(axes, at_capacity(fronthaul_mbps, summary), rows)
