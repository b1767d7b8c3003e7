"""A planner's questions: how much fronthaul a target needs, and which links are worth more."""

import numpy as np
import pandas as pd
import xarray as xr

from jcran.report import needed
from jcran.report.looks import fields_of
from jcran.report.stored import capacities_run
from jcran.schemes.choices import SPLITS
from jcran.solution import Status

# A link fills up whatever its capacity. It has room if a further Mbps gains fewer Mbps than this.
LEAST_PRICE = 1e-3


def fronthaul_for_target(results: xr.Dataset, target_mbps: float) -> pd.DataFrame:
    """The least total fronthaul at which the mean cell rate reaches the target, or else inf."""
    schemes, fields = results.scheme.values.tolist(), fields_of(results)
    needs = needed.table(results, dict.fromkeys(schemes, np.array([target_mbps])))
    needs[["fronthaul_mbps", "low_mbps", "high_mbps"]] *= results.sizes["station"]
    needs.insert(5, "buildable", [not SPLITS[fields.split[each]].per_drop for each in schemes])
    return needs.rename(
        columns={"target_mbps": "target_cell_rate_mbps", "fronthaul_mbps": "total_fronthaul_mbps"}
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
            # What raises the minimum rate raises that of every user.
            users = results.sizes["user"] if case.utility == "min" else 1
            table |= {
                "failed": int((~solved).sum()),
                "has_room": users * table["price"] < LEAST_PRICE,
            }
            tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)
