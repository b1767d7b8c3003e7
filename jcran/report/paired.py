"""Gains in percent, paired by drop, which tell apart curves that nearly coincide."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jcran.report import curves, marks
from jcran.report.colours import GREY
from jcran.report.looks import Looks, fields_of, label_of
from jcran.report.marks import Series
from jcran.report.measures import Measure, raised_by
from jcran.report.statistics import Interval, paired_percent, percentile_interval
from jcran.report.stored import Case, capacities_run, maximised, read_case

_PERCENTILES = range(5, 100, 10)
_NEARLY_PERCENT = 5.0


def references(results: xr.Dataset, schemes: Sequence[str]) -> dict[str, str]:
    """The first scheme with the same receiver, or if only receivers differ, the first of all."""
    receivers = fields_of(results, schemes).receiver
    firsts = {scheme: (receivers == own).idxmax() for scheme, own in receivers.items()}
    if receivers.is_unique:
        firsts = dict.fromkeys(schemes, schemes[0])
    return {scheme: first for scheme, first in firsts.items() if first != scheme}


def nearly_coincide(results: xr.Dataset, schemes: Sequence[str]) -> bool:
    """Whether some scheme is close to its reference at every capacity, in what it maximised."""
    for pair in references(results, schemes).items():
        gains = _at_capacities(results, raised_by(maximised(results, pair[0]).name), *pair)
        if gains and all(abs(gain.value) < _NEARLY_PERCENT for gain in gains.values()):
            return True
    return False


def _at_capacities(results: xr.Dataset, measure: Measure, *pair: str) -> dict[float, Interval]:
    both = set.intersection(*(set(capacities_run(results, each)) for each in pair))
    return {mbps: _gain(results, pair, mbps, measure) for mbps in both}


def gain_by_fronthaul(
    axes: Axes, results: xr.Dataset, summary: pd.DataFrame, looks: Looks, measure: Measure
) -> None:
    _draw(axes, results, summary, looks, partial(_at_capacities, results, measure))
    axes.set(xlabel=curves.fronthaul_label(summary), ylabel=f"Gain in {measure.label} (%)")


def gain_by_percentile(
    axes: Axes, results: xr.Dataset, summary: pd.DataFrame, looks: Looks, fronthaul_mbps: float
) -> None:
    """The gap between two CDFs, measured along the rate."""

    def gains(*pair: str) -> dict[float, Interval]:
        own, reference = (read_case(results, each, fronthaul_mbps) for each in pair)
        return {percent: _percentile_gain(own, reference, percent) for percent in _PERCENTILES}

    _draw(axes, results, summary[summary.fronthaul_mbps == fronthaul_mbps], looks, gains)
    axes.set(xlabel="Percentile of users", xlim=(0, 100), ylabel="Gain in user rate (%)")


def _percentile_gain(own: Case, reference: Case, percent: float) -> Interval:
    """The gain in a percentile. It has no interval where the reference's may be 0."""
    new, old = (np.where(c.counted[:, None], c.rate_mbps, np.nan) for c in (own, reference))
    gain, _ = paired_percent(new, old, own.realisation, partial(np.percentile, q=percent))
    above_zero = percentile_interval(reference.rate_mbps[reference.counted], percent).low > 0
    return gain if above_zero else Interval(gain.value)


def _gain(
    results: xr.Dataset, pair: Sequence[str], fronthaul_mbps: float, measure: Measure
) -> Interval:
    own, reference = (measure.of_drops(read_case(results, each, fronthaul_mbps)) for each in pair)
    return paired_percent(own, reference, results.realisation.values)[0]


def _draw(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    looks: Looks,
    gains: Callable[[str, str], dict[float, Interval]],
) -> None:
    pairs, series = references(results, list(looks)), []
    for scheme, reference in pairs.items():
        if found := gains(scheme, reference):
            numbers = np.array(list(found.values()))
            value, low, high = np.where(np.isfinite(numbers), numbers, np.nan).T
            series.append(Series(np.array(list(found)), value, low, high, looks[scheme]))
    marks.curves_or_bars(axes, series)
    axes.axhline(0, color=GREY, lw=0.6, zorder=1)
    fields, firsts = fields_of(results, list(looks)), list(dict.fromkeys(pairs.values()))
    shown = ["receiver"] if fields.receiver.duplicated().any() else []
    names = " or ".join(dict.fromkeys(label_of(fields, each, shown) for each in firsts))
    title = f"Reference: {names}" + ", same receiver" * (len(firsts) > 1)
    curves.set_title(axes, title, summary[summary.scheme.isin(looks)], series)
