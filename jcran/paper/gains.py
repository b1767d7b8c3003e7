"""Fig. 12: what search and time sharing add to the paper's algorithm, and which leads remain."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool
from matplotlib.axes import Axes

from jcran.paper.claims import percent_gain
from jcran.paper.figures import ALGORITHMS, Algorithm
from jcran.report import curves, style
from jcran.report.measures import GEOMETRIC_MEAN
from jcran.report.statistics import jackknife
from jcran.report.stored import read_case
from jcran.report.summary import interval_columns
from jcran.schemes.scheme import Scheme

_BAR_WIDTH = 0.3


class Run(NamedTuple):
    """One of the paper's schemes under one algorithm."""

    algorithm: Algorithm
    scheme: Scheme

    @property
    def key(self) -> tuple[str, str]:
        """The study and the scheme, as results name them."""
        return self.algorithm.study, self.algorithm.applied_to(self.scheme).name


class Lead(NamedTuple):
    label: str
    ahead: Scheme
    behind: Scheme


def _leads(schemes: Sequence[Scheme]) -> Iterator[Lead]:
    """Of each scheme over an earlier one that differs only in its receiver, or in its method."""
    for key, other in itertools.permutations(("receiver", "method")):
        for behind, ahead in itertools.combinations(schemes, 2):
            if dataclasses.replace(behind, **{key: getattr(ahead, key)}) == ahead:
                label = f"{_word(ahead, key)} over\n{_word(behind, key)}\n({_word(ahead, other)})"
                yield Lead(label[0].upper() + label[1:], ahead, behind)


def _word(scheme: Scheme, key: str) -> str:
    return getattr(scheme, f"{key}_row").label


def compare(
    studies: dict[str, xr.Dataset], schemes: Sequence[Scheme], capacities: Sequence[float]
) -> pd.DataFrame:
    """A `gain` is of one algorithm over another, and a `lead` of one scheme over another."""
    pairs = [
        ("gain", Run(new, scheme), Run(old, scheme))
        for scheme in schemes
        for old, new in itertools.combinations(ALGORITHMS, 2)
    ] + [
        ("lead", Run(algorithm, lead.ahead), Run(algorithm, lead.behind))
        for lead in _leads(schemes)
        for algorithm in ALGORITHMS
    ]
    rows = [
        (mbps, kind, *run.key, *reference.key, *_percent(studies, run, reference, mbps))
        for mbps in capacities
        for kind, run, reference in pairs
    ]
    columns = ["fronthaul_mbps", "kind", "study", "scheme", "reference_study", "reference"]
    columns += ["geomean_percent", "low_percent", "high_percent", "failed"]
    return pd.DataFrame(rows, columns=columns)


def _percent(
    studies: dict[str, xr.Dataset], run: Run, reference: Run, mbps: float
) -> tuple[float, float, float, int]:
    """With its interval, and the count of drops that are left out because either run failed."""
    cases = [read_case(studies[study], name, mbps) for study, name in (run.key, reference.key)]
    means = np.array([GEOMETRIC_MEAN.of_drops(case) for case in cases])
    solved = ~np.isnan(means).any(0)

    def gain(kept: Bool[np.ndarray, " drops"]) -> float:
        return percent_gain(*means[:, solved][:, kept].mean(1)) if kept.any() else math.nan

    return *jackknife(gain, cases[0].realisation[solved]), int((~solved).sum())


@style.styled()
def draw(
    summary: pd.DataFrame, percents: pd.DataFrame, schemes: Sequence[Scheme], stem: Path
) -> list[Path]:
    """A row of two panels for each capacity. `summary` joins the studies'."""
    by_capacity = percents.groupby("fronthaul_mbps")
    figure, grid = style.new_grid(len(by_capacity), 2)
    for (left, right), (mbps, rows) in zip(grid, by_capacity, strict=True):
        cases = summary[summary.fronthaul_mbps == mbps].set_index(["study", "scheme"])
        compared = rows.set_index(["study", "scheme", "reference_study", "reference"])
        compared = compared[["geomean_percent", "low_percent", "high_percent"]]
        _draw_means(left, cases, compared, schemes)
        _draw_leads(right, compared, list(_leads(schemes)))
        shown = [Run(algorithm, scheme).key for algorithm in ALGORITHMS for scheme in schemes]
        curves.title_at(left, mbps, cases.loc[shown])
    return style.save(figure, stem)


def _draw_means(
    axes: Axes, cases: pd.DataFrame, compared: pd.DataFrame, schemes: Sequence[Scheme]
) -> None:
    for algorithm in ALGORITHMS:
        runs = [Run(algorithm, scheme) for scheme in schemes]
        means = cases.loc[[run.key for run in runs], interval_columns(GEOMETRIC_MEAN.name)]
        gains = [
            compared.geomean_percent.get((*run.key, *Run(ALGORITHMS[0], run.scheme).key), math.nan)
            for run in runs
        ]
        _bars(axes, algorithm, means, gains)
    labels = [f"{_word(s, 'method').capitalize()},\n{_word(s, 'receiver')}" for s in schemes]
    axes.set_xticks(range(len(schemes)), labels)
    axes.set_xlabel(f"Numbers: % gain over {ALGORITHMS[0].label.lower()}", size=8)
    axes.set_ylabel(GEOMETRIC_MEAN.axis_label)


def _draw_leads(axes: Axes, compared: pd.DataFrame, leads: Sequence[Lead]) -> None:
    for algorithm in ALGORITHMS:
        rows = compared.loc[
            [(*Run(algorithm, lead.ahead).key, *Run(algorithm, lead.behind).key) for lead in leads]
        ]
        _bars(axes, algorithm, rows, rows.geomean_percent.tolist())
    axes.set_xticks(range(len(leads)), [lead.label for lead in leads])
    axes.set(ylabel="Lead in geometric mean (%)", title="Leads, paired by drop")


def _bars(
    axes: Axes, algorithm: Algorithm, intervals: pd.DataFrame, percents: Sequence[float]
) -> None:
    """One algorithm's bar in each group, with its interval and a percentage above it."""
    place = ALGORITHMS.index(algorithm) - (len(ALGORITHMS) - 1) / 2
    x = np.arange(len(intervals)) + place * _BAR_WIDTH
    value, low, high = intervals.where(np.isfinite(intervals)).to_numpy().T
    axes.bar(x, value, _BAR_WIDTH, color=algorithm.colour, label=algorithm.label, zorder=2)
    axes.vlines(x, low, high, color="black", lw=1, zorder=3)
    for at, top, percent in zip(x, np.fmax(value, high).clip(0), percents, strict=True):
        if math.isfinite(percent):
            text = f"{percent:+z.0f}"
            axes.annotate(text, (at, top), (0, 2), textcoords="offset points", ha="center", size=7)
    axes.margins(y=0.08)
    axes.grid(False, axis="x")
