"""How much fronthaul each scheme needs to come close to block floating point."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from jcran.report import curves, figures, layout, needed
from jcran.report.colours import GREY
from jcran.report.export import write_csv
from jcran.report.looks import Looks
from jcran.report.measures import CELL_RATE
from jcran.report.stored import capacities_run, read_case
from jcran.schemes.scheme import SCHEME_KEYS
from jcran.simulation.bit_steps import rounded_up
from jcran.simulation.quantizer_cases import reference_indices


def write(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    mantissa_bits: int,
    tolerated_loss_percent: float,
) -> list[Path]:
    (results,), (summary,) = studies.values(), summaries.values()
    needs = fronthaul_for_reference(results, 1 - tolerated_loss_percent / 100)
    goal = f"{tolerated_loss_percent:g} % below {mantissa_bits}-bit block floating point"
    print(f"\nFronthaul per cell for a cell rate {goal}:")
    print(needed.as_text(results, needs.drop(columns="reference")))
    shown = figures.Shown(results, summary, needs.scheme.tolist())
    panels = shown.panels(_draw, CELL_RATE, needs=needs, goal=goal)
    figure = layout.write(panels, directory / "rate_vs_fronthaul")
    return [*figure, write_csv(needs, directory / "needed.csv")]


def fronthaul_for_reference(results: xr.Dataset, share: float) -> pd.DataFrame:
    """The fronthaul for a share of the reference's mean cell rate at its highest capacity."""
    names = results.scheme.values.tolist()
    keys = pd.DataFrame({key: results[key].values for key in SCHEME_KEYS}).to_dict("records")
    references = [names[index] for index in reference_indices(keys)]
    its_mbps = [capacities_run(results, reference)[-1] for reference in references]
    targets = {
        scheme: share * read_case(results, reference, mbps).cell_rate_mbps
        for scheme, reference, mbps in zip(names, references, its_mbps, strict=True)
    }
    needs = needed.table(results, targets)
    saving = 100 * (1 - needs.fronthaul_mbps / rounded_up(np.array(its_mbps)))
    needs.insert(1, "reference", references)
    needs.insert(6, "saving_percent", saving.replace(-np.inf, np.nan))
    return needs


def _draw(
    axes: Axes,
    results: xr.Dataset,
    summary: pd.DataFrame,
    looks: Looks,
    needs: pd.DataFrame,
    goal: str,
) -> None:
    curves.rate_by_fronthaul(axes, results, summary, looks, CELL_RATE)
    for target_mbps in needs.target_mbps[needs.scheme.isin(looks)].dropna().unique():
        axes.axhline(target_mbps, color=GREY, lw=0.7, label=goal)
    found = needs[needs.scheme.isin(looks) & np.isfinite(needs.fronthaul_mbps)]
    if not found.empty:
        colours = [looks[scheme]["color"] for scheme in found.scheme]
        axes.vlines(found.fronthaul_mbps, 0, found.reached_mbps, colours, ":", lw=0.9)
        axes.plot([], [], ":", color=GREY, lw=0.9, label="Fronthaul needed")
    axes.set_xscale("log")
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=StrMethodFormatter("{x:g}"),
        minor_formatter=NullFormatter(),
    )
