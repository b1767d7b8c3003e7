"""The table of a study: a row for each scheme and capacity."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report.measures import CELL_RATE, MEASURES, ByDrop, Measure
from jcran.report.statistics import Interval, mean_interval, percentile_interval
from jcran.report.stored import Case, as_study, capacities_run, maximised, read_case
from jcran.solution import Status

PERCENTILES = {"user_p5": 5, "user_p50": 50}
SILENT_BELOW = 1e-4  # of the cell rate
# Programs may read summary.csv by position, so any other column comes after these.
_FIRST_COLUMNS = (
    "scheme fronthaul_mbps drops cell_rate_mbps cell_rate_low_mbps cell_rate_high_mbps "
    "user_p5_mbps user_p50_mbps unconverged failed iterations overload_mbps reference "
    "gain_mbps gain_low_mbps gain_high_mbps step_gain_mbps step_gain_low_mbps step_gain_high_mbps "
    "cell_bound_mbps cell_bound_low_mbps cell_bound_high_mbps"
)


def summarize(results: xr.Dataset) -> pd.DataFrame:
    """The table that the command writes to summary.csv.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.

    Returns:
        A row for each scheme and capacity, with the utility that was maximised. It has the rate
        per cell, the geometric mean, the least and two percentiles of the user rates, and gains
        paired by drop, all in Mbps with 95 % intervals. It counts the drops that failed or did not
        converge.
    """
    results = as_study(results)
    return joined({results.attrs.get("study", "main"): summary_of(results)})


def joined(summaries: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(summaries, names=["study"]).reset_index("study").reset_index(drop=True)


def summary_of(results: xr.Dataset) -> pd.DataFrame:
    """Gains are paired by drop: over the first scheme, and over the next lower capacity."""
    rows = []
    references: dict[float, tuple[str, dict[Measure, ByDrop]]] = {}
    for scheme in results.scheme.values.tolist():
        utility, lower = maximised(results, scheme), np.full(results.sizes["drop"], np.nan)
        for fronthaul in capacities_run(results, scheme):
            case = read_case(results, scheme, fronthaul)
            values = {measure: measure.of_drops(case) for measure in MEASURES.values()}
            reference, its_values = references.setdefault(fronthaul, (scheme, values))
            row = {"scheme": scheme, "fronthaul_mbps": fronthaul, "drops": len(case.status)}
            row |= {"utility": utility.name, "reference": reference}
            for measure, own in values.items():
                row |= _mean(measure.name, own, case)
                row |= _mean(measure.gain, own - its_values[measure], case)
            row |= _mean("step_gain", values[CELL_RATE] - lower, case)
            row |= _users(case)
            row |= _solving(results.sel(scheme=scheme, fronthaul_mbps=fronthaul), case)
            rows.append({name: row[name] for name in _FIRST_COLUMNS.split() if name in row} | row)
            lower = values[CELL_RATE]
    return pd.DataFrame(rows)


def _users(case: Case) -> dict[str, float]:
    solved = case.status != Status.FAILED
    rates = case.rate_mbps[solved]
    columns: dict[str, float] = {}
    for name, percent in PERCENTILES.items():
        columns |= _columns(name, percentile_interval(rates, case.realisation[solved], percent))
    silent = rates[:, case.has_weight] < SILENT_BELOW * case.cell_rate_mbps[solved, None]
    return columns | {"silent_share": float(silent.mean()) if silent.size else math.nan}


def _solving(chosen: xr.Dataset, case: Case) -> dict[str, Any]:
    """How the solvers ended, and how far from the best they may be."""
    solved = case.status != Status.FAILED
    columns = {
        "unconverged": int((case.status == Status.OUT_OF_ITERATIONS).sum()),
        "failed": int((~solved).sum()),
        "iterations": float(chosen.iterations.values.mean()),
        "overload_mbps": float(chosen.overload_mbps.values[solved].max(initial=0)),
    }
    if "gap" in chosen:
        columns["gap"] = float(chosen.gap.values[solved].max()) if solved.any() else math.nan
    if "bound_mbps" in chosen:
        bound = np.where(solved, chosen.bound_mbps.values, np.nan) / chosen.sizes["station"]
        columns |= _mean("cell_bound", bound, case)
    return columns


def _mean(name: str, samples: ByDrop, case: Case) -> dict[str, float]:
    return _columns(name, mean_interval(samples, case.realisation))


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip(interval_columns(name), interval, strict=True))


def gap_text(gap: float) -> str:
    """It is infinite until time sharing has run enough rounds to estimate it."""
    return f"{100 * gap:.2f} %" if math.isfinite(gap) else "unknown"


def interval_columns(name: str) -> list[str]:
    return [f"{name}_mbps", f"{name}_low_mbps", f"{name}_high_mbps"]
