"""The fronthaul that each scheme needs for its target, as the run's search stored it."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report.measures import ByDrop
from jcran.report.statistics import Interval, mean_interval
from jcran.report.stored import capacities_run, read_case
from jcran.solution import Status


def searched(results: xr.Dataset) -> bool:
    return "needed_mbps" in results


def needed_mbps(results: xr.Dataset, scheme: str) -> Interval:
    names = "needed_mbps", "needed_low_mbps", "needed_high_mbps"
    return Interval(*(results[name].sel(scheme=scheme).item() for name in names))


def table(results: xr.Dataset, targets_mbps: dict[str, ByDrop]) -> pd.DataFrame:
    """Tabulate the mean link capacity that each scheme needs, given its target in each drop."""
    rows = []
    for scheme, targets in targets_mbps.items():
        if searched(results):
            own = results.sel(scheme=scheme)
            needed, reached = needed_mbps(results, scheme), own.reached_mbps.item()
            status = own.needed_status.values
        else:
            needed, reached = _between_listed(results, scheme, targets), math.nan
            status = results.status.sel(scheme=scheme).max("fronthaul_mbps").values
        counts = (int((status == each).sum()) for each in (Status.FAILED, Status.OUT_OF_ITERATIONS))
        rows.append((scheme, pd.Series(targets).mean(), *needed, *counts, reached))
    columns = "scheme target_mbps fronthaul_mbps low_mbps high_mbps failed unconverged reached_mbps"
    return pd.DataFrame(rows, columns=columns.split())


def _between_listed(results: xr.Dataset, scheme: str, targets_mbps: ByDrop) -> Interval:
    """The listed capacities that surely miss and surely reach the target, with no value."""
    low, high = 0.0, math.inf
    for mbps in capacities_run(results, scheme):
        case = read_case(results, scheme, mbps)
        excess = mean_interval(case.cell_rate_mbps - targets_mbps, case.realisation)
        if np.fmin(excess.low, excess.value) >= 0:
            high = mbps
            break
        if np.fmax(excess.high, excess.value) < 0:
            low = mbps
    return Interval(math.nan, low, high)


def as_text(results: xr.Dataset, needs: pd.DataFrame) -> str:
    """A report's table, with what its gaps mean."""
    lines = [needs.to_string(index=False, float_format=lambda mbps: with_digits(mbps, 2))]
    return "\n".join([*lines, *_notes(results, needs)])


def _notes(results: xr.Dataset, needs: pd.DataFrame) -> Iterator[str]:
    if not searched(results):
        yield (
            "NaN: these results hold no search for the target, so only low_mbps and high_mbps are "
            "known, from the capacities that were listed. Run the experiment again to search."
        )
        return
    if np.isinf(results.needed_mbps).any():
        yield "inf: no fronthaul reaches the target. reached_mbps is the rate with no limit on it."
    elif np.isinf(needs.high_mbps).any():
        yield "inf: these drops leave open whether any fronthaul reaches the target."
    if needs.low_mbps.isna().any() or needs.high_mbps.isna().any():
        yield "NaN: too few independent drops were solved to tell."


def with_digits(value: float, decimals: int) -> str:
    """To that many decimals, or to two significant digits if that shows more."""
    return f"{value:#.2g}" if 0 < abs(value) < 10.0 ** (1 - decimals) else f"{value:z.{decimals}f}"
