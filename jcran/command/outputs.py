"""What a run leaves behind and prints, all made from its results.nc."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jcran.base.storage import replacing
from jcran.command.config import Settings, paper_figures, read_settings
from jcran.paper import claims
from jcran.paper import figures as paper
from jcran.report import export, figures, planning, sweep
from jcran.report.summary import as_text, summarise
from jcran.simulation.results import FILE_NAME, open_studies, stored_warnings

_MOST_PANELS = 3


def report_run(directory: Path, exports: tuple[str, ...] | None = None) -> None:
    """Write the tables and figures, and say where they are."""
    studies = open_studies(directory)
    with contextlib.ExitStack() as stack:
        for results in studies.values():
            stack.enter_context(results)
        config = json.loads(results.attrs["config"])
        settings = read_settings(config)
        summaries = {name: summarise(results) for name, results in studies.items()}
        for name, summary in summaries.items():
            print(
                f"\n{name}" * (len(summaries) > 1),
                as_text(summary, stored_warnings(studies[name])),
                sep="\n",
            )
        table = pd.concat(summaries, names=["study"]).reset_index("study")
        paths = [directory / FILE_NAME, _table(table, directory / "summary.csv")]
        if settings.report == "paper" and settings.paper is not None:
            if not settings.paper.claims_only:
                paths += paper.draw(
                    paper_figures(config, settings.paper), studies, summaries, directory
                )
            verdicts = claims.compare(studies)
            paths.append(_table(verdicts, directory / "claims.csv"))
            print(
                "\nThe paper's claims:",
                ", ".join(f"{n} {word}" for word, n in verdicts.verdict.value_counts().items())
                or "none tested",
            )
        else:
            paths += _standard(results, summary, settings, directory)
        for position, (name, results) in enumerate(studies.items()):
            suffix = f"_{name}" if position else ""
            for kind in exports or settings.export or ():
                write, stem = (
                    (export.write_mat, "results")
                    if kind == "mat"
                    else (export.write_rates_csv, "rates")
                )
                paths.append(directory / f"{stem}{suffix}.{kind}")
                write(results, paths[-1])
    _announce(directory, paths)


def _standard(
    results: xr.Dataset, summary: pd.DataFrame, settings: Settings, directory: Path
) -> list[Path]:
    schemes, capacities = results.scheme.values.tolist(), results.fronthaul_mbps.values
    shown = capacities[
        np.unique(np.linspace(0, len(capacities) - 1, _MOST_PANELS).round().astype(int))
    ]
    paths = figures.rate_cdf(results, summary, schemes, shown.tolist(), directory / "cdf")
    for_planner = settings.report == "planning"
    if np.isfinite(capacities).sum() > (0 if "bound_mbps" in results else 1):
        paths += figures.rate_by_fronthaul(
            results, summary, schemes, directory / "rate_vs_fronthaul", for_planner
        )
    if for_planner:
        needs, links = (
            planning.fronthaul_for_target(results, settings.target_cell_rate_mbps),
            planning.link_table(results),
        )
        print("", needs.round(1).to_string(index=False), sep="\n")
        print("inf: no capacity run reaches the target. An adaptive split changes with every drop.")
        paths += [_table(needs, directory / "target.csv"), _table(links, directory / "links.csv")]
        if "mast_m" in results:
            paths += planning.network_map(
                results, links, float(capacities[len(capacities) // 2]), directory / "map"
            )
    return paths


def report_sweep(directory: Path, lost: Sequence[str] = ()) -> None:
    """Merge a multirun. If any job failed or was `lost`, raise once the rest are written."""
    merged = sweep.merge(directory)
    with replacing(directory / "sweep.nc") as scratch:
        merged.results.to_netcdf(scratch, engine="h5netcdf")
    print("", as_text(merged.summary, stored_warnings(merged.results)), sep="\n")
    paths = [directory / "sweep.nc", _table(merged.summary, directory / "sweep.csv")]
    _announce(directory, paths + sweep.draw_comparison(merged.summary, directory / "sweep"))
    if merged.failed or lost:
        raise ValueError(
            "\n".join(
                [
                    "some jobs failed, and the rest were merged",
                    *(f"  job {name}: {why}" for name, why in merged.failed.items()),
                    *(f"  {text}" for text in lost),
                ]
            )
        )


def _table(table: pd.DataFrame, path: Path) -> Path:
    export.write_csv(table, path)
    return path


def _announce(directory: Path, paths: list[Path]) -> None:
    print(f"\nWritten to {directory}:\n  " + " ".join(path.name for path in paths))
