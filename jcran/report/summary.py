"""The table of a study: a row for each scheme and capacity."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report.measures import CELL_RATE, MEASURES, SUM_RATE, ByDrop, Measure, interval_columns
from jcran.report.statistics import FEWEST_IF_SKEWED, Interval, mean_interval, percentile_interval
from jcran.report.stored import Case, capacities_run, is_cell_free, maximised, read_case, studies_in
from jcran.simulation.chunk import NOT_RUN
from jcran.solution import Status

PERCENTILES = {"user_p5": 5, "user_p50": 50}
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
        results: From `simulate` or `load_results`, or a selection of them. They may have further
            dimensions and differ in size, as after `xarray.concat` or in a merged sweep.

    Returns:
        A row for each scheme and capacity. It has the sum rate, the rate per cell, statistics of
        the user rates, gains paired by drop, the spectral and energy efficiency, and any outage,
        all with 95 % intervals. It counts the drops that failed or did not converge. Each further
        dimension is a column.
    """
    tables = [labelled(summary_of(study), point) for point, study in studies_in(results)]
    if not tables:
        raise ValueError("these results hold no case that was run")
    return joined({results.attrs.get("study", "main"): pd.concat(tables)})


def labelled(summary: pd.DataFrame, point: Mapping[str, Any]) -> pd.DataFrame:
    """Add a leading column for each key of the point. A name that is taken gets `swept_`."""
    taken = {"study", *summary}
    labels = {"swept_" * (key in taken) + key: [point[key]] * len(summary) for key in point}
    return pd.DataFrame(labels, summary.index).join(summary)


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
            drops = int((case.status != NOT_RUN).sum())
            row = {"scheme": scheme, "fronthaul_mbps": fronthaul, "drops": drops}
            row |= {"utility": utility.name, "reference": reference}
            for measure, own in values.items():
                if not measure.needs or not np.isnan(own).all():
                    row |= _mean(measure.name, own, case, measure)
                if measure.gain:
                    row |= _gain(measure.gain, own, its_values[measure], case)
            row |= _gain("step_gain", values[CELL_RATE], lower, case)
            row |= _users(case)
            row |= _solving(results.sel(scheme=scheme, fronthaul_mbps=fronthaul), case)
            row |= _realisations(case)
            # Rounded, so that a total which was divided among the links comes back as it was.
            row["total_fronthaul_mbps"] = float(f"{fronthaul * np.max(case.cells):.12g}")
            row["cell_free"] = is_cell_free(results)
            rows.append({name: row[name] for name in _FIRST_COLUMNS.split() if name in row} | row)
            lower = values[CELL_RATE]
    return pd.DataFrame(rows)


def _users(case: Case) -> dict[str, float]:
    rates = case.rate_mbps[case.counted]
    columns: dict[str, float] = {}
    for name, percent in PERCENTILES.items():
        columns |= _columns(name, percentile_interval(rates, percent))
    silent = rates[:, case.has_weight] == 0
    return columns | {"silent_share": float(silent.mean()) if silent.size else math.nan}


def _realisations(case: Case) -> dict[str, int]:
    """How many were run, and how many of those have no user rates."""
    count = len(np.unique(case.realisation[case.status != NOT_RUN]))
    return {"realisations": count, "incomplete": count - int(case.counted.sum())}


def _solving(chosen: xr.Dataset, case: Case) -> dict[str, Any]:
    """How the solvers ended, and how far from the best they may be."""
    solved = case.solved
    columns = {
        "unconverged": int((case.status == Status.OUT_OF_ITERATIONS).sum()),
        "failed": int((case.status == Status.FAILED).sum()),
        "iterations": float(chosen.iterations.values[case.status != NOT_RUN].mean()),
        "overload_mbps": float(chosen.overload_mbps.values[solved].max(initial=0)),
    }
    if "gap" in chosen:
        columns["gap"] = float(chosen.gap.values[solved].max()) if solved.any() else math.nan
    if "bound_mbps" in chosen:
        bound = np.where(solved, chosen.bound_mbps.values, np.nan)
        columns |= _mean("cell_bound", bound / case.cells, case, CELL_RATE)
        columns |= _mean("sum_bound", bound, case, SUM_RATE)
    return columns


def _mean(name: str, values: ByDrop, case: Case, measure: Measure) -> dict[str, float]:
    mean = mean_interval(values, case.realisation, measure.fewest, floor=0.0)
    if mean.value == measure.most:  # As with samples that are all 0, these show no spread.
        return _columns(name, Interval(mean.value))
    return _columns(name, mean._replace(high=float(np.minimum(mean.high, measure.most))))


def _gain(name: str, own: ByDrop, reference: ByDrop, case: Case) -> dict[str, float]:
    """Close schemes differ much in a few drops, so any gain is skewed. That over itself is 0."""
    gain = mean_interval(own - reference, case.realisation, FEWEST_IF_SKEWED)
    return _columns(name, Interval(*[gain.value] * 3) if own is reference else gain)


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip(interval_columns(name), interval, strict=True))


def gap_text(gap: float) -> str:
    """A schedule's gap in words. It is infinite until enough rounds have run to estimate it."""
    return f"{100 * gap:.2f} %" if math.isfinite(gap) else "unknown"
