"""Reading one study's stored results, whichever version wrote them."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from jcran.model.utilities import UTILITIES
from jcran.model.utilities.utility import Utility
from jcran.schemes.scheme import SCHEME_KEYS, Scheme
from jcran.simulation.chunk import NOT_RUN
from jcran.simulation.results import NO_LIMIT
from jcran.simulation.schedulers import SCHEDULERS
from jcran.solution import Status

# The scheme keys that a file of format 1 may lack, with the value that it then means.
OPTIONAL_KEYS = {key: getattr(Scheme, key) for key in ("utility", "csi", "quantizer", "transform")}
OPTIONAL_KEYS["max_dimensions"] = NO_LIMIT


class Case(NamedTuple):
    """One scheme at one capacity. A failed drop's rates are NaN."""

    rate_mbps: Float[np.ndarray, "drops K"]
    cell_rate_mbps: Float[np.ndarray, " drops"]
    status: Int[np.ndarray, " drops"]
    realisation: Int[np.ndarray, " drops"]
    has_weight: Bool[np.ndarray, " K"]


def as_study(results: xr.Dataset) -> xr.Dataset:
    """One study's results, with every scheme key, and any dimension that `sel` took away."""
    if not isinstance(results, xr.Dataset) or not {"rate_mbps", "status"} <= set(results):
        raise ValueError(
            f"results must be what simulate or load_results returns, not {type(results).__name__}"
        )
    if "swept" in results.attrs:
        raise ValueError("these results are a merged sweep, whose table is its summary")
    for axis, labels in {
        "drop": ["realisation"],
        "fronthaul_mbps": [],
        "scheme": SCHEME_KEYS,
    }.items():
        if axis in results.coords and axis not in results.dims:
            values = {name: (axis, [results[name].item()]) for name in labels if name in results}
            results = results.expand_dims(axis).assign_coords(values)
    return with_every_key(results).transpose("scheme", "fronthaul_mbps", "drop", ...)


def with_every_key(results: xr.Dataset) -> xr.Dataset:
    return results.assign_coords(
        {
            key: ("scheme", [value] * results.sizes["scheme"])
            for key, value in OPTIONAL_KEYS.items()
            if key not in results
        }
    )


def capacities_run(results: xr.Dataset, scheme: str) -> list[float]:
    ran = results.status.sel(scheme=scheme).isel({"drop": 0}).values != NOT_RUN
    return results.fronthaul_mbps.values[ran].tolist()


def read_case(results: xr.Dataset, scheme: str, fronthaul_mbps: float) -> Case:
    chosen = results.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
    status = chosen.status.values
    rates = np.where(
        status[:, None] == Status.FAILED, np.nan, chosen.rate_mbps.values.astype(float)
    )
    has_weight = results.weight.values > 0 if "weight" in results else np.ones(rates.shape[1], bool)
    cell_rates = rates.sum(1) / results.sizes["station"]
    return Case(rates, cell_rates, status, results.realisation.values, has_weight)


def maximised(results: xr.Dataset, scheme: str) -> Utility:
    """The scheme's own utility if that is fair, or else any that the scheduler pursues."""
    own = UTILITIES[results.utility.sel(scheme=scheme).item()]
    scheduler = SCHEDULERS.get(_scheduler_kind(results))
    if own.fair or scheduler is None or scheduler.utility is None:
        return own
    return UTILITIES[scheduler.utility]


def _scheduler_kind(results: xr.Dataset) -> str:
    """Older files name it only in their config, where the paper's second study has its own."""
    if "scheduler" in results.attrs:
        return results.attrs["scheduler"]
    config = json.loads(results.attrs.get("config", "{}"))
    if results.attrs.get("study") == "multi_cluster":
        config = config["paper"]
    return config.get("scheduler", {}).get("kind", "")
