"""Rates that were computed outside jcran, as a further scheme of a study."""

from typing import Any

import numpy as np
import xarray as xr

from jcran.base import checks
from jcran.report.appearance import UNCHECKED
from jcran.report.stored import as_study, with_every_key
from jcran.schemes.scheme import SCHEME_KEYS
from jcran.solution import Status


def add_rates(results: xr.Dataset, name: str, rate_mbps: Any) -> xr.Dataset:
    """Add rates of your own to a study's results, for `summarize` and the plots.

    jcran cannot tell whether any design achieves them, so every table and legend calls them
    unchecked. Gains are paired by drop: compute the rates on those of `draw_problem`.

    Args:
        results: One study's, from `simulate` or `load_results`.
        name: For tables and legends.
        rate_mbps: [fronthaul_mbps, drop, user], in the order of the results. Without the first
            axis, they hold at every capacity. A drop with a NaN counts as failed.

    Returns:
        New results, whose last scheme is called "NAME (unchecked)".
    """
    results = as_study(results)
    if not isinstance(name, str) or not name.strip() or "/" in name:
        raise ValueError(f"name must be text without a slash, not {name!r}")
    if (scheme := name + UNCHECKED) in results.scheme:
        raise ValueError(f"these results already hold {scheme}")
    like = results.rate_mbps.isel(scheme=0, drop=True)
    if isinstance(rate_mbps, xr.DataArray):
        rate_mbps = rate_mbps.transpose(*like.dims, missing_dims="ignore")
    rates = np.asarray(checks.numeric("rate_mbps", rate_mbps, "iuf"), float)
    if rates.shape not in (like.shape, like.shape[1:]):
        raise ValueError(
            f"rate_mbps must have the shape {like.shape} of [fronthaul_mbps, drop, user], or "
            f"{like.shape[1:]}, not {rates.shape}"
        )
    if (rates < 0).any() or np.isinf(rates).any():
        raise ValueError("rate_mbps must be finite and not negative, or NaN in a failed drop")
    own = like.copy(data=np.broadcast_to(rates, like.shape))
    status = xr.where(own.isnull().any("user"), Status.FAILED.value, Status.CONVERGED.value)
    added = xr.Dataset({"rate_mbps": own, "status": status}).reset_coords(drop=True)
    stacked = [results.drop_vars(SCHEME_KEYS), added.expand_dims(scheme=[scheme])]
    by_scheme = [key for key, variable in stacked[0].items() if "scheme" in variable.dims]
    joined = xr.concat(
        [stacked[0][by_scheme].reset_coords(drop=True), stacked[1]], "scheme", data_vars="all"
    )
    keys = {
        key: results[key].reset_coords(drop=True).reindex(scheme=joined.scheme)
        for key in SCHEME_KEYS
    }
    return with_every_key(results.drop_dims("scheme").assign(joined).assign_coords(keys))
