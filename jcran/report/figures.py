"""The panels of the figures that a run writes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report import curves, marks, paired
from jcran.report.layout import Panel
from jcran.report.looks import fields_of, in_panels
from jcran.report.measures import Measure, panels_for, total_of


class Shown(NamedTuple):
    """One study, and those of its schemes that a figure shows."""

    results: xr.Dataset
    summary: pd.DataFrame
    schemes: Sequence[str]

    @property
    def measures(self) -> list[Measure]:
        return panels_for(self.summary[self.summary.scheme.isin(self.schemes)])

    def panels(
        self, draw: Callable, y_scale: Any, on_axis: Sequence[str] = (), **arguments: Any
    ) -> list[Panel]:
        """The panels for these schemes: one, or several if they would crowd."""
        given = {"results": self.results, "summary": self.summary} | arguments
        return [
            Panel(partial(draw, looks=looks, **given), title, y_scale)
            for title, looks in in_panels(fields_of(self.results, self.schemes), on_axis).items()
        ]


def rate_cdf(shown: Shown, capacities: Sequence[float]) -> list[Panel]:
    return _at_each(shown, capacities, curves.rate_cdf)


def cdf_note(results: xr.Dataset) -> str:
    count = len(np.unique(results.realisation))
    note = f"Too few independent realisations ({count}) for the CDF's bands"
    return note if count < curves.LEAST_FOR_CDF_BAND else ""


def rate_by_cluster_size(shown: Shown, capacities: Sequence[float]) -> list[Panel]:
    draw = partial(curves.rate_by_cluster_size, measure=total_of(shown.summary))
    return _at_each(shown, capacities, draw, ["cluster_size"])


def convergence(shown: Shown, capacities: Sequence[float]) -> list[Panel]:
    return _at_each(shown, capacities, curves.convergence)


def gain_by_percentile(shown: Shown, capacities: Sequence[float]) -> list[Panel]:
    return _at_each(shown, capacities, paired.gain_by_percentile)


def _at_each(
    shown: Shown, capacities: Sequence[float], draw: Callable, on_axis: Sequence[str] = ()
) -> list[Panel]:
    """The capacities run along a row. The panels of one capacity have the same x axis."""
    return [
        panel._replace(draw=partial(panel.draw, fronthaul_mbps=mbps), x_scale=(draw, mbps))
        for panel in shown.panels(draw, None, on_axis)
        for mbps in capacities
    ]


def rate_by_fronthaul(shown: Shown, measures: Sequence[Measure], **options: Any) -> list[Panel]:
    draw = partial(curves.rate_by_fronthaul, draw=marks.curves_or_bars, **options)
    return [panel for each in measures for panel in shown.panels(draw, each, measure=each)]


def gain_by_fronthaul(shown: Shown, only_if_close: bool = False) -> list[Panel]:
    """Among the schemes of each panel."""
    results, summary, _ = shown
    groups = {
        title: looks
        for title, looks in in_panels(fields_of(results, shown.schemes)).items()
        if paired.references(results, list(looks))
        and (not only_if_close or paired.nearly_coincide(results, list(looks)))
    }
    draw = partial(paired.gain_by_fronthaul, results=results, summary=summary)
    return [
        Panel(partial(draw, looks=looks, measure=measure), title)
        for measure in shown.measures
        for title, looks in groups.items()
    ]
