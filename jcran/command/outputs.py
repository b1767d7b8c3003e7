"""What a run leaves behind and prints, all made from its results.nc."""

import contextlib
import json
import pkgutil
from collections.abc import Sequence
from pathlib import Path

from jcran.command.config import read_settings
from jcran.command.reports import REPORTS
from jcran.paper.experiment import config_key
from jcran.report import export, standard, sweep, sweep_figure
from jcran.report.export import write_csv
from jcran.report.sizes import SCREEN
from jcran.report.style import figure_style
from jcran.report.summary import joined, summary_of
from jcran.report.terminal import as_text
from jcran.simulation.results import FILE_NAME, open_studies, stored_warnings, write_dataset

_EXPORTS = {"mat": (export.write_mat, "results"), "csv": (export.write_rates_csv, "rates")}


def report_run(
    directory: Path, exports: tuple[str, ...] | None = None, size: str | None = None
) -> None:
    """Write the tables and figures, and say where they are. None is as the run had it."""
    with contextlib.ExitStack() as stack:
        studies = {}
        for name, results in open_studies(directory).items():
            studies[name] = stack.enter_context(results)
        settings = read_settings(json.loads(results.attrs["config"]))
        stack.enter_context(figure_style(size or settings.figure_size or SCREEN.name))
        summaries = {name: summary_of(results) for name, results in studies.items()}
        report = REPORTS[settings.report]
        for name, summary in summaries.items() if report.prints_summary else ():
            print(
                f"\n{name}" * (len(summaries) > 1),
                as_text(
                    summary, stored_warnings(studies[name]), config_key("scheduler.rounds", name)
                ),
                sep="\n",
            )
        paths = [directory / FILE_NAME, write_csv(joined(summaries), directory / "summary.csv")]
        own_keys = {key: getattr(settings, key) for key in report.keys}
        paths += pkgutil.resolve_name(report.writer)(studies, summaries, directory, **own_keys)
        for position, (name, results) in enumerate(studies.items()):
            suffix = f"_{name}" if position else ""
            stem = directory / f"convergence{suffix}"
            paths += standard.write_convergence(results, summaries[name], stem)
            for kind in exports or settings.export or ():
                write, prefix = _EXPORTS[kind]
                paths.append(directory / f"{prefix}{suffix}.{kind}")
                write(results, paths[-1])
    _announce(directory, paths)


def report_sweep(directory: Path, lost: Sequence[str] = (), size: str | None = None) -> None:
    """Merge a multirun. If any job failed or was `lost`, raise once the rest are written."""
    merged, fields = sweep.merge(directory)
    write_dataset(merged.results, directory / "sweep.nc")
    print("", as_text(merged.summary, stored_warnings(merged.results)), sep="\n")
    paths = [directory / "sweep.nc", write_csv(merged.summary, directory / "sweep.csv")]
    its_size = json.loads(merged.results.attrs["config"])[0].get("figure_size")
    with figure_style(size or its_size or SCREEN.name):
        paths += sweep_figure.write(merged.summary, fields, directory / "sweep")
    _announce(directory, paths)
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


def _announce(directory: Path, paths: list[Path]) -> None:
    print(f"\nWritten to {directory}:\n  " + " ".join(path.name for path in paths))
