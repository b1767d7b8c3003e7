"""The public plot functions, for notebooks and for figures of your own."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jcran.base import checks
from jcran.report import curves, layout, sweep_figure
from jcran.report.looks import Looks, fields_of, looks_of
from jcran.report.measures import MEASURES, Measure, is_known, total_of
from jcran.report.stored import as_study, studies_in
from jcran.report.summary import summarize, summary_of
from jcran.schemes.scheme import Scheme

Schemes = Sequence[Scheme | str] | Scheme | str | None
_MOST_IN_AXES = 4  # entries of a legend, which in a figure of our own then goes below


def plot_rate_cdf(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    unit: str = "mbps",
) -> Axes:
    """The distribution of user rates, over all users of all realisations.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        fronthaul_mbps: One of the study's capacities. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        unit: `mbps`, or `bps_per_hz` for the spectral efficiency.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    results = as_study(results)
    checks.one_of("unit", unit, ["mbps"] + ["bps_per_hz"] * ("bandwidth_mhz" in results))
    mbps = _capacity(results.fronthaul_mbps.values.tolist(), fronthaul_mbps)
    chosen = results.sel(fronthaul_mbps=[mbps])
    return _plot(curves.rate_cdf, chosen, schemes, ax, mbps, unit != "mbps")


def plot_rate_vs_fronthaul(
    results: xr.Dataset,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    measure: str | None = None,
) -> Axes:
    """A measure's mean over drops against the mean capacity of a link, with any upper bound.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        measure: `cell_rate`, `sum_rate`, `geomean`, `least_rate`, `spectral_efficiency`,
            `energy_efficiency` or `outage`. The default is the first, or if cell-free the second.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    return _plot(_of_measure(curves.rate_by_fronthaul, measure), as_study(results), schemes, ax)


def plot_sweep(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    measure: str | None = None,
) -> Axes:
    """A measure's mean over drops against the key that was swept.

    Args:
        results: From `sweep` or `merge_sweep`, with one swept key left.
        fronthaul_mbps: One of the study's capacities, or of its `total_fronthaul_mbps` if it has
            those. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        measure: As in `plot_rate_vs_fronthaul`.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    summary = summarize(results).drop(columns="study")
    *keys, held = sweep_figure.swept_keys(summary)
    if len(keys := [key for key in keys if summary[key].nunique() > 1] or keys) != 1:
        raise ValueError(
            f"plot_sweep needs one swept key, but these results have {' and '.join(keys) or 'none'}"
            + ". Choose a value of the others with results.sel" * bool(keys)
        )
    fields = pd.concat([fields_of(study) for _, study in studies_in(results)])
    fields = fields[~fields.index.duplicated()]
    looks = looks_of(fields.loc[_names(schemes, fields.index.tolist())], keys)
    mbps = _capacity(summary[held].unique().tolist(), fronthaul_mbps)
    rows = summary[(summary[held] == mbps) & summary.scheme.isin(looks)]
    chosen = _measure(measure, rows)
    return _on_axes(ax, lambda axes: sweep_figure.draw(axes, rows, looks, keys[0], chosen))


def plot_rate_vs_cluster_size(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    measure: str | None = None,
) -> Axes:
    """A measure's mean over drops, against the number of cells in a cluster.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        fronthaul_mbps: One of the study's capacities. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        measure: As in `plot_rate_vs_fronthaul`.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    results = as_study(results)
    mbps = _capacity(results.fronthaul_mbps.values.tolist(), fronthaul_mbps)
    draw = _of_measure(curves.rate_by_cluster_size, measure)
    return _plot(
        draw, results.sel(fronthaul_mbps=[mbps]), schemes, ax, mbps, on_axis=["cluster_size"]
    )


def plot_convergence(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
) -> Axes:
    """The mean objective in Mbps after each iteration. It needs `solver.history`.

    That is the weighted rate per cell, or under a fair utility the weighted geometric mean or the
    minimum rate over weight.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        fronthaul_mbps: One of the study's capacities. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.

    Returns:
        The axes. Its title counts failed and unconverged drops.
    """
    results = as_study(results)
    if "history_mbps" not in results:
        raise ValueError("these results hold no history: run with Solver(history=True)")
    mbps = _capacity(results.fronthaul_mbps.values.tolist(), fronthaul_mbps)
    return _plot(curves.convergence, results.sel(fronthaul_mbps=[mbps]), schemes, ax, mbps)


def _measure(name: str | None, summary: pd.DataFrame) -> Measure:
    measure = total_of(summary) if name is None else MEASURES[name]
    if measure.needs and not is_known(summary, measure):
        raise ValueError(f"measure {name} needs {measure.needs}")
    return measure


def _of_measure(draw: Callable, name: str | None) -> Callable:
    def drawn(
        axes: Axes, results: xr.Dataset, summary: pd.DataFrame, looks: Looks, *more: Any
    ) -> None:
        draw(axes, results, summary, looks, *more, _measure(name, summary))

    return drawn


def _capacity(capacities: list[float], fronthaul_mbps: float | None) -> float:
    if fronthaul_mbps is None and len(capacities) == 1:
        return capacities[0]
    if not isinstance(fronthaul_mbps, numbers.Real) or fronthaul_mbps not in capacities:
        listed = ", ".join(f"{each:g}" for each in capacities)
        raise ValueError(f"fronthaul_mbps must be one of {listed}, not {fronthaul_mbps!r}")
    return float(fronthaul_mbps)


def _plot(
    draw: Callable,
    results: xr.Dataset,
    schemes: Schemes,
    ax: Axes | None,
    *arguments: Any,
    on_axis: Sequence[str] = (),
) -> Axes:
    names = _names(schemes, results.scheme.values.tolist())
    summary = summary_of(results.sel(scheme=names))
    if summary.empty:
        raise ValueError("none of these schemes was run at this fronthaul_mbps")
    looks = looks_of(fields_of(results, names), on_axis)
    return _on_axes(ax, lambda axes: draw(axes, results, summary, looks, *arguments))


def _names(schemes: Schemes, stored: list[str]) -> list[str]:
    names = stored
    if schemes is not None:
        chosen = [schemes] if isinstance(schemes, Scheme | str) else schemes
        names = [each.normalised().name if isinstance(each, Scheme) else each for each in chosen]
    for name in names or [""]:
        checks.one_of("each of schemes", name, stored)
    return list(dict.fromkeys(names))


def _on_axes(ax: Axes | None, draw: Callable[[Axes], None]) -> Axes:
    """Draw, on a new pyplot figure unless axes are given, and add the legend."""
    own_figure = ax is None
    if ax is None:
        import matplotlib.pyplot as plt  # only now, since it chooses a backend

        ax = plt.subplots(layout="constrained")[1]
    draw(ax)
    entries = len(ax.get_legend_handles_labels()[0])
    with mpl.rc_context({"text.parse_math": False}):  # a method's name is text
        if own_figure and entries > _MOST_IN_AXES:
            layout.legend_below(ax)
        elif entries:
            layout.wrap_legend(ax.legend(), 0.95 * ax.bbox.width)
    return ax
