"""Drawing the paper's figures and judging its claims, from stored results."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jcran.paper import claims, gains
from jcran.paper.experiment import Paper
from jcran.paper.figures import MULTI, TARGET_FIGURE, TARGET_MBPS, PaperFigure
from jcran.report import figures, layout, needed
from jcran.report.export import write_csv
from jcran.report.measures import CELL_RATE
from jcran.report.summary import joined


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
    if TARGET_FIGURE in paper.figures and MULTI in studies and not needed.searched(studies[MULTI]):
        print(
            f"Those about the fronthaul for {TARGET_MBPS:g} Mbps a cell are left out, as these "
            "results hold no search for it. Run the experiment again to search."
        )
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
    results, capacities = studies[figure.study], figure.fronthaul_mbps
    shown = figures.Shown(results, summaries[figure.study], [each.name for each in figure.schemes])
    if figure.x_axis == "cluster_size":
        return layout.write(figures.rate_by_cluster_size(shown, capacities), stem)
    if figure.x_axis == "user_rate":
        panels = figures.rate_cdf(shown, capacities)
        panels += figures.gain_by_percentile(shown, capacities) if figure.paired else []
        return layout.write(panels, stem, figures.cdf_note(results))
    if not figure.paired:
        return layout.write(figures.rate_by_fronthaul(shown, shown.measures), stem)
    panels = figures.rate_by_fronthaul(shown, [CELL_RATE])
    return layout.write(panels + figures.gain_by_fronthaul(shown), stem)
