"""Drawing the paper's figures and judging its claims, from stored results."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jcran.paper import claims, gains
from jcran.paper.experiment import Paper
from jcran.paper.figures import PaperFigure
from jcran.report import figures
from jcran.report.export import write_csv
from jcran.report.summary import joined

_PANELS = {"user_rate": figures.rate_cdf, "cluster_size": figures.rate_by_cluster_size}


def write(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    paper: Paper,
) -> list[Path]:
    paths = []
    # A curve against fronthaul goes through every capacity that was run, so none is named here.
    wanted = {} if paper.claims_only else paper.wanted(single_mbps=())
    for number, figure in wanted.items():
        # An older run that took the default of paper.figures has no studies for a newer figure.
        if figure.schemes_by_study.keys() <= studies.keys():
            paths += _draw(figure, studies, summaries, directory / f"fig{number:02d}")
    verdicts = claims.compare(studies)
    counts = ", ".join(f"{n} {word}" for word, n in verdicts.verdict.value_counts().items())
    print("\nThe paper's claims:", counts or "none tested")
    return [*paths, write_csv(verdicts, directory / "claims.csv")]


def _draw(
    figure: PaperFigure,
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    stem: Path,
) -> list[Path]:
    if figure.reruns:
        percents = gains.compare(studies, figure.schemes, figure.fronthaul_mbps)
        paths = gains.draw(joined(summaries), percents, figure.schemes, stem)
        return [*paths, write_csv(percents, stem.with_suffix(".csv"))]
    given = studies[figure.study], summaries[figure.study], [each.name for each in figure.schemes]
    if figure.x_axis in _PANELS:
        return _PANELS[figure.x_axis](*given, figure.fronthaul_mbps, stem)
    return figures.rate_by_fronthaul(*given, stem)
