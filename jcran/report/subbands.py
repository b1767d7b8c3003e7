"""Where a link's bits go across the band."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jcran.report import curves, marks
from jcran.report.figures import Shown
from jcran.report.layout import Panel
from jcran.report.looks import Looks, fields_of, label_of
from jcran.report.marks import Series
from jcran.report.statistics import mean_interval
from jcran.report.stored import capacities_run
from jcran.schemes.choices import LIMITS
from jcran.solution import Status

_LABEL = "Load / link's mean"


def panels(shown: Shown, capacities: Sequence[float]) -> list[Panel]:
    """Of the schemes that share: maps of the first one's first drop, and means over the drops."""
    results, fields = shown.results, fields_of(shown.results, shown.schemes)
    sharing = [scheme for scheme in shown.schemes if LIMITS[fields.limits[scheme]].subbands]
    if "subband_load_mbps" not in results or not sharing:
        return []
    ends = list(dict.fromkeys([capacities[0], capacities[-1]]))
    maps = [
        Panel(
            partial(
                _map, results=results, summary=shown.summary, scheme=scheme, fronthaul_mbps=mbps
            ),
            label_of(fields.loc[sharing], scheme),
        )
        for scheme in sharing[:1]
        for mbps in ends
        if mbps in capacities_run(results, scheme)
    ]
    return maps + [
        panel._replace(draw=partial(panel.draw, fronthaul_mbps=mbps))
        for panel in shown._replace(schemes=sharing).panels(_by_rank, _by_rank)
        for mbps in ends
    ]


def _relative_loads(
    results: xr.Dataset, scheme: str, fronthaul_mbps: float
) -> Float[np.ndarray, "drops F L"]:
    """NaN in a failed drop, and on a link that carries nothing."""
    case = results.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
    loads = case.subband_load_mbps.where(case.status != Status.FAILED)
    mean = loads.mean("subband")
    return (loads / mean.where(mean > 0)).transpose("drop", "subband", "station").values


def _map(
    axes: Axes, results: xr.Dataset, summary: pd.DataFrame, scheme: str, fronthaul_mbps: float
) -> None:
    loads = _relative_loads(results.isel({"drop": [0]}), scheme, fronthaul_mbps)[0]
    image = axes.imshow(loads.T, aspect="auto", origin="lower", interpolation="none", vmin=0)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=_LABEL)
    axes.set(xlabel="Subband", ylabel="Link")
    axes.set_title(f"{curves.at_capacity(fronthaul_mbps, summary)}, first drop")
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def _by_rank(
    axes: Axes, results: xr.Dataset, summary: pd.DataFrame, looks: Looks, fronthaul_mbps: float
) -> None:
    rows = curves.rows_at(summary, looks, fronthaul_mbps)
    ranks, series = np.arange(1, results.sizes["subband"] + 1), []
    for scheme in rows.scheme:
        ranked = -np.sort(-_relative_loads(results, scheme, fronthaul_mbps), 1)
        by_drop = xr.DataArray(ranked).mean("dim_2").values
        means = [mean_interval(each, results.realisation.values, 2, floor=0) for each in by_drop.T]
        value, low, high = np.transpose(means)
        series.append(Series(ranks, value, low, high, looks[scheme]))
    marks.curves(axes, series)
    axes.set(xlabel="A link's subbands, fullest first", ylabel=_LABEL, ylim=(0, None))
    curves.set_title(axes, curves.at_capacity(fronthaul_mbps, summary), rows, series)
