"""The fronthaul at which one scheme overtakes another."""

import itertools

import pandas as pd
import xarray as xr

from jcran.report.looks import fields_of, label_of
from jcran.report.measures import raised_by, total_of
from jcran.report.statistics import FEWEST_IF_SKEWED, mean_interval
from jcran.report.stored import read_case

_COLUMNS = "measure", "leads_below", "leads_above", "low_mbps", "high_mbps"


def table(results: xr.Dataset, summary: pd.DataFrame) -> pd.DataFrame:
    """A row wherever the lead changes between two schemes of one utility.

    A scheme leads where the interval of its paired gain lies above 0. So the curves cross between
    `low_mbps` and `high_mbps`, the nearest listed capacities with a leader.
    """
    rows, realisation = [], results.realisation.values
    for utility, own in summary.groupby("utility", sort=False):
        measure = raised_by(str(utility), total_of(summary))
        cases = own.groupby("scheme", sort=False).fronthaul_mbps
        values = {
            scheme: {mbps: measure.of_drops(read_case(results, scheme, mbps)) for mbps in listed}
            for scheme, listed in cases
        }
        for one, other in itertools.combinations(values, 2):
            leaders = {}
            for mbps in sorted(values[one].keys() & values[other].keys()):
                gains = values[one][mbps] - values[other][mbps]
                gain = mean_interval(gains, realisation, FEWEST_IF_SKEWED)
                if gain.low > 0 or gain.high < 0:
                    leaders[mbps] = one if gain.low > 0 else other
            rows += [
                (measure.name, leaders[low], leaders[high], low, high)
                for low, high in itertools.pairwise(leaders)
                if leaders[low] != leaders[high]
            ]
    return pd.DataFrame(rows, columns=_COLUMNS).sort_values("low_mbps", kind="stable")


def as_text(results: xr.Dataset, crossings: pd.DataFrame) -> str:
    fields = fields_of(results)
    return "\n".join(
        f'Between {low:g} and {high:g} Mbps, "{label_of(fields, above)}" overtakes '
        f'"{label_of(fields, below)}".'
        for _, below, above, low, high in crossings.to_numpy()
    )
