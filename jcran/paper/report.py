"""Drawing the paper's figures and judging its claims, from stored results."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jcran.paper import claims
from jcran.paper.experiment import Paper
from jcran.report import figures
from jcran.report.export import write_csv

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
    for number, (study, x_axis, schemes, capacities) in wanted.items():
        given = studies[study], summaries[study], [scheme.name for scheme in schemes]
        stem = directory / f"fig{number:02d}"
        if x_axis in _PANELS:
            paths += _PANELS[x_axis](*given, capacities, stem)
        else:
            paths += figures.rate_by_fronthaul(*given, stem)
    verdicts = claims.compare(studies)
    counts = ", ".join(f"{n} {word}" for word, n in verdicts.verdict.value_counts().items())
    print("\nThe paper's claims:", counts or "none tested")
    return [*paths, write_csv(verdicts, directory / "claims.csv")]
