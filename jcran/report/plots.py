"""The public plot functions, for notebooks and for figures of your own."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes

from jcran.base import checks
from jcran.report import curves, layout
from jcran.report.looks import fields_of, looks_of
from jcran.report.measures import MEASURES
from jcran.report.stored import as_study
from jcran.report.summary import summary_of
from jcran.schemes.scheme import Scheme

Schemes = Sequence[Scheme | str] | Scheme | str | None
_MOST_IN_AXES = 4  # entries of a legend, which in a figure of our own then goes below


def plot_rate_cdf(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of user rates in Mbps, over all users of all realisations.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        fronthaul_mbps: One of the study's capacities. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    results = as_study(results)
    mbps = _capacity(results, fronthaul_mbps)
    return _plot(curves.rate_cdf, results.sel(fronthaul_mbps=[mbps]), schemes, ax, mbps)


def plot_rate_vs_fronthaul(
    results: xr.Dataset,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    measure: str = "cell_rate",
) -> Axes:
    """A rate's mean over drops against the mean capacity of a link, in Mbps, with any upper bound.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        measure: `cell_rate`, or of the user rates `geomean` or `least_rate`.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    return _plot(curves.rate_by_fronthaul, as_study(results), schemes, ax, MEASURES[measure])


def plot_rate_vs_cluster_size(
    results: xr.Dataset,
    fronthaul_mbps: float | None = None,
    schemes: Schemes = None,
    ax: Axes | None = None,
    *,
    measure: str = "cell_rate",
) -> Axes:
    """A rate's mean over drops in Mbps, against the number of cells in a cluster.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.
        fronthaul_mbps: One of the study's capacities. It may be left out if there is only one.
        schemes: Each as a `Scheme` or its name. The default is all.
        ax: The Matplotlib axes to draw on. The default is a new pyplot figure's.
        measure: `cell_rate`, or of the user rates `geomean` or `least_rate`.

    Returns:
        The axes. Bands are 95 % intervals, and the title counts failed and unconverged drops.
    """
    results = as_study(results)
    mbps = _capacity(results, fronthaul_mbps)
    chosen = results.sel(fronthaul_mbps=[mbps])
    return _plot(
        curves.rate_by_cluster_size,
        chosen,
        schemes,
        ax,
        mbps,
        MEASURES[measure],
        on_axis=["cluster_size"],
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
    mbps = _capacity(results, fronthaul_mbps)
    return _plot(curves.convergence, results.sel(fronthaul_mbps=[mbps]), schemes, ax, mbps)


def _capacity(results: xr.Dataset, fronthaul_mbps: float | None) -> float:
    capacities = results.fronthaul_mbps.values.tolist()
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
    names = stored = results.scheme.values.tolist()
    if schemes is not None:
        chosen = [schemes] if isinstance(schemes, Scheme | str) else schemes
        names = [each.normalised().name if isinstance(each, Scheme) else each for each in chosen]
    for name in names or [None]:
        checks.one_of("each of schemes", name, stored)
    summary = summary_of(results.sel(scheme=list(dict.fromkeys(names))))
    if summary.empty:
        raise ValueError("none of these schemes was run at this fronthaul_mbps")
    own_figure = ax is None
    if ax is None:
        import matplotlib.pyplot as plt  # only now, since it chooses a backend

        ax = plt.subplots(layout="constrained")[1]
    draw(ax, results, summary, looks_of(fields_of(results, names), on_axis), *arguments)
    entries = len(ax.get_legend_handles_labels()[0])
    with mpl.rc_context({"text.parse_math": False}):  # a method's name is text
        if own_figure and entries > _MOST_IN_AXES:
            layout.legend_below(ax)
        elif entries:
            layout.wrap_legend(ax.legend(), 0.95 * ax.bbox.width)
    return ax
