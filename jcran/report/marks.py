"""Values with their 95 % intervals, as curves with bands or as bars with whiskers."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jcran.report.looks import Look
from jcran.report.measures import interval_columns
from jcran.report.style import LINE_SPACING

LEAST_FOR_CURVE = 3  # points; a line through two would claim that all between is straight
_MOST_MARKERS, _MOST_LETTERS = 10, 48


class Series(NamedTuple):
    """A dotted `look` is a bound, which is drawn as a line alone."""

    x: Any
    value: Any
    low: Any
    high: Any
    look: Look

    @property
    def is_bound(self) -> bool:
        return self.look["linestyle"] == ":"

    @classmethod
    def of(cls, x: Any, rows: pd.DataFrame, name: str, look: Look) -> "Series":
        """Read the series from the summary's columns of that name."""
        value, low, high = rows[interval_columns(name)].to_numpy(float).T
        return cls(np.asarray(x), value, low, high, look)


def band(axes: Axes, x: Any, low: Any, high: Any, look: Look) -> None:
    axes.fill_between(x, low, high, color=look["color"], alpha=0.15, lw=0)


def curves_or_bars(axes: Axes, series: Sequence[Series]) -> None:
    places = pd.Series([x for each in series for x in each.x]).drop_duplicates()
    numeric = pd.api.types.is_numeric_dtype(places)
    if numeric and np.isfinite(places).sum() >= LEAST_FOR_CURVE:
        return curves(axes, series)
    bars(axes, series, sorted(places) if numeric else list(places))


def curves(axes: Axes, series: Sequence[Series]) -> None:
    """Draw series as curves. One with under half the points of another is not joined."""
    most = max((len(each.x) for each in series), default=0)
    every = math.ceil(most / _MOST_MARKERS)
    with_bands = not _bands_would_merge([each for each in series if not each.is_bound])
    for place, each in enumerate(series):
        order, look = np.argsort(each.x)[: np.isfinite(each.x).sum()], each.look
        x, value, low, high = (np.asarray(array)[order] for array in each[:4])
        sparse = 2 * len(each.x) < most
        joined = not sparse and len(x) > 1
        if each.is_bound:
            axes.plot(x, value, **look, marker="" if joined else "_", markersize=12)
            continue
        own: Look = {"markevery": (place % every, every)} if len(x) > _MOST_MARKERS else {}
        if sparse:
            own = {"linestyle": "none", "markersize": 5}
        axes.plot(x, value, **look | own)
        # A band needs both neighbours, so it would lose an interval beside a missing one.
        if joined and with_bands and not np.isnan(high).any():
            band(axes, x, low, high, look)
        else:
            axes.vlines(x, low, high, color=look["color"], lw=0.7)
    if all(np.asarray(each.x).dtype.kind == "i" for each in series):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _bands_would_merge(series: Sequence[Series]) -> bool:
    """Whether more than three of them would, side by side, fill half of the panel."""
    if len(series) <= 3:
        return False
    low = pd.concat([pd.Series(each.low) for each in series])
    high = pd.concat([pd.Series(each.high) for each in series])
    return len(series) * (high - low).mean() > (high.max() - low.min()) / 2


def bars(axes: Axes, series: Sequence[Series], places: Sequence[Any]) -> list[np.ndarray]:
    """Draw a group of bars at each place, hatched for dashes. Returns the bars' places."""
    bounds = [each.is_bound for each in series]
    count, centres = len(series) - sum(bounds), list[np.ndarray]()
    width = min(0.84 / max(count, 1), 0.28)
    for (x, *numbers, look), is_bound in zip(series, bounds, strict=True):
        at = np.array([places.index(each) for each in x], float)
        value, low, high = np.where(np.isfinite(numbers), numbers, np.nan)
        colour, label = look["color"], look["label"]
        if is_bound:
            axes.hlines(value, at - 0.45, at + 0.45, colour, ":", label=label)
            continue
        centres.append(at := at + (len(centres) - (count - 1) / 2) * width)
        hatch = "////" * (look["linestyle"] == "--")
        axes.bar(at, value, width, color=colour, ec="white", lw=0.5, hatch=hatch, label=label)
        axes.vlines(at, low, high, color="black", lw=0.9, zorder=3)
    labels = _wrapped(axes, list(map(as_text, places)))
    axes.set_xticks(range(len(places)), labels, linespacing=LINE_SPACING)
    axes.set_xlim(-0.55, len(places) - 0.45)
    axes.grid(False, axis="x")
    return centres


def _wrapped(axes: Axes, labels: Sequence[str]) -> list[str]:
    """To stand side by side, with letters of about 0.6 of their height."""
    points = 72 * axes.bbox.width / axes.figure.dpi / max(len(labels), 1)
    letters = max(int(points / (0.6 * mpl.rcParams["font.size"])), 10)
    return [each if "\n" in each else textwrap.fill(each, letters) for each in labels]


def as_text(value: Any) -> str:
    """A value as a label. A long text, such as a path, keeps only its end."""
    if isinstance(value, str):
        return value if len(value) <= _MOST_LETTERS else "…" + value[-_MOST_LETTERS:]
    return "unlimited" if value == math.inf else f"{value:g}"


def tick_at(axes: Axes, places: pd.Series) -> None:
    """Put an x tick at each place if they lie far enough apart, on a log axis if that helps."""
    spaced = values = np.array(sorted(set(places) - {math.inf}), float)
    if 0 < 20 * values[0] <= values[-1]:
        spaced = np.log(values)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")  # with no small exponents
        axes.minorticks_off()
    if np.diff(spaced).min(initial=math.inf) > np.ptp(spaced) / 8:
        axes.set_xticks(values)
