"""A planner's questions: how much fronthaul a target needs, and which links are worth more."""

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report import style
from jcran.report.statistics import Interval, jackknife, least_fronthaul
from jcran.report.stored import capacities_run, read_case
from jcran.solution import Status


def fronthaul_for_target(results: xr.Dataset, target_mbps: float) -> pd.DataFrame:
    """The least total fronthaul at which the mean cell rate reaches the target, or else inf."""
    rows = []
    for scheme in results.scheme.values.tolist():
        capacities = np.array(
            [mbps for mbps in capacities_run(results, scheme) if np.isfinite(mbps)]
        )
        rates = np.array([read_case(results, scheme, mbps).cell_rate_mbps for mbps in capacities])
        rates = rates.reshape(len(capacities), results.sizes["drop"])
        solved = ~np.isnan(rates).any(0)
        totals = capacities * results.sizes["station"]
        needed = _needed(totals, rates[:, solved], results.realisation.values[solved], target_mbps)
        buildable = not style.rows_of(results, scheme)["split"].per_drop
        rows.append((scheme, target_mbps, *needed, buildable, int((~solved).sum())))
    columns = [
        "scheme",
        "target_cell_rate_mbps",
        "total_fronthaul_mbps",
        "low_mbps",
        "high_mbps",
        "buildable",
        "failed",
    ]
    return pd.DataFrame(rows, columns=columns)


def _needed(
    totals: np.ndarray, rates: np.ndarray, realisation: np.ndarray, target_mbps: float
) -> Interval:
    if len(realisation) == 0:
        return Interval(np.nan, np.nan, np.nan)
    return jackknife(
        lambda kept: least_fronthaul(totals, rates[:, kept].mean(1), target_mbps), realisation
    )


def link_table(results: xr.Dataset) -> pd.DataFrame:
    """Each link's capacity, and its load and price averaged over the drops that did not fail."""
    tables = []
    for scheme in results.scheme.values.tolist():
        for mbps in capacities_run(results, scheme):
            case = results.sel(scheme=scheme, fronthaul_mbps=mbps)
            solved = case.status.values != Status.FAILED
            table = {"scheme": scheme, "fronthaul_mbps": mbps, "station": case.station.values}
            table |= {
                name: case[name].values
                for name in ("site", "is_pico", "capacity_mbps")
                if name in case
            }
            table |= {
                name: pd.DataFrame(case[name].values[solved]).mean().to_numpy()
                for name in ("load_mbps", "price")
            }
            tables.append(pd.DataFrame(table | {"failed": int((~solved).sum())}))
    return pd.concat(tables, ignore_index=True)
