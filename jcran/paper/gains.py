"""Fig. 12: what search and time sharing add to the paper's algorithm, and which leads remain."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jcran.paper.figures import ALGORITHMS, Algorithm
from jcran.report import colours, curves, layout, marks
from jcran.report.appearance import appearance
from jcran.report.measures import GEOMETRIC_MEAN, interval_columns
from jcran.report.sizes import LEAST_FONT_PT
from jcran.report.statistics import paired_percent
from jcran.report.stored import read_case
from jcran.schemes.scheme import Scheme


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
    """The lead of each scheme over an earlier one that differs only in receiver or method."""
    for key, other in itertools.permutations(("receiver", "method")):
        for behind, ahead in itertools.combinations(schemes, 2):
            if dataclasses.replace(behind, **{key: getattr(ahead, key)}) == ahead:
                label = f"{_word(ahead, key)} over\n{_word(behind, key)}\n({_word(ahead, other)})"
                yield Lead(label[0].upper() + label[1:], ahead, behind)


def _word(scheme: Scheme, key: str) -> str:
    return appearance(key, getattr(scheme, key)).label


def compare(
    studies: dict[str, xr.Dataset], schemes: Sequence[Scheme], capacities: Sequence[float]
) -> pd.DataFrame:
    """Tabulate each algorithm's `gain` over another, and each scheme's `lead` over another."""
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
    """A gain in percent, with its interval and the drops left out because a run failed."""
    cases = [read_case(studies[study], name, mbps) for study, name in (run.key, reference.key)]
    own, other = map(GEOMETRIC_MEAN.of_drops, cases)
    interval, failed = paired_percent(own, other, cases[0].realisation)
    return *interval, failed


def draw(
    summary: pd.DataFrame, percents: pd.DataFrame, schemes: Sequence[Scheme], stem: Path
) -> list[Path]:
    """Two panels for each capacity. `summary` joins the studies'."""
    panels = []
    for mbps, rows in percents.groupby("fronthaul_mbps"):
        cases = summary[summary.fronthaul_mbps == mbps].set_index(["study", "scheme"])
        compared = rows.set_index(["study", "scheme", "reference_study", "reference"])
        compared = compared[["geomean_percent", "low_percent", "high_percent"]]
        means = partial(_draw_means, cases=cases, compared=compared, schemes=schemes)
        leads = partial(_draw_leads, compared=compared, leads=list(_leads(schemes)))
        panels += [layout.Panel(means, curves.at_capacity(mbps, summary)), layout.Panel(leads)]
    return layout.write(panels, stem)


def _draw_means(
    axes: Axes, cases: pd.DataFrame, compared: pd.DataFrame, schemes: Sequence[Scheme]
) -> None:
    runs = [[Run(algorithm, scheme).key for scheme in schemes] for algorithm in ALGORITHMS]
    gains = [
        [
            compared.geomean_percent.get(key + old, math.nan)
            for key, old in zip(own, runs[0], strict=True)
        ]
        for own in runs
    ]
    means = [cases.loc[own, interval_columns(GEOMETRIC_MEAN.name)] for own in runs]
    labels = [f"{_word(s, 'method').capitalize()},\n{_word(s, 'receiver')}" for s in schemes]
    _bars(axes, labels, means, gains)
    axes.set_xlabel(f"Numbers: % gain over {ALGORITHMS[0].label.lower()}")
    axes.set_ylabel(GEOMETRIC_MEAN.axis_label)
    curves.set_title(axes, "", cases.loc[[*itertools.chain(*runs)]])


def _draw_leads(axes: Axes, compared: pd.DataFrame, leads: Sequence[Lead]) -> None:
    rows = [
        compared.loc[[Run(each, lead.ahead).key + Run(each, lead.behind).key for lead in leads]]
        for each in ALGORITHMS
    ]
    _bars(axes, [lead.label for lead in leads], rows, [each.geomean_percent for each in rows])
    axes.set(ylabel="Lead in geometric mean (%)", title="Leads, paired by drop")


def _bars(
    axes: Axes,
    labels: Sequence[str],
    intervals: Sequence[pd.DataFrame],
    percents: Sequence[Sequence[float]],
) -> None:
    """Draw a bar for each algorithm in each group, with a percentage above it."""
    series = []
    for algorithm, rows in zip(ALGORITHMS, intervals, strict=True):
        value, low, high = rows.where(np.isfinite(rows)).to_numpy().T
        look = {
            "color": colours.OF_PAPER_STUDIES[algorithm.study],
            "linestyle": "-",
            "label": algorithm.label,
        }
        series.append(marks.Series(labels, value, low, high, look))
    for x, each, numbers in zip(marks.bars(axes, series, labels), series, percents, strict=True):
        for at, top, percent in zip(
            x, np.fmax(each.value, each.high).clip(0), numbers, strict=True
        ):
            if math.isfinite(percent):
                text = f"{percent:z.0f}"
                axes.annotate(
                    text,
                    (at, top),
                    (0, 2),
                    textcoords="offset points",
                    ha="center",
                    size=LEAST_FONT_PT,
                )
    axes.margins(y=0.12)
