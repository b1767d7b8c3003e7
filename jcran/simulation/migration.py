"""Bringing results that an earlier release stored to what this one stores.

Within format 1, releases have only added to the file. A missing part had one possible value then.
"""

import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

# The keys that schemes have gained, with the value that every scheme had before.
ADDED_SCHEME_KEYS: dict[str, Any] = {
    "utility": "sum",
    "csi": "estimated",
    "quantizer": "ideal",
    "transform": "designed",
    "max_dimensions": 0,
    "limits": "band",
    "lsfd": "optimal",
    "power_control": "full",
    "link": "uplink",
}


def migrate(results: "xr.Dataset") -> "xr.Dataset":
    """One study's results, with every key of a scheme, and what the reports read of the config."""
    missing = {key: value for key, value in ADDED_SCHEME_KEYS.items() if key not in results}
    migrated = with_scheduler(results).assign_coords(
        {key: ("scheme", [value] * results.sizes["scheme"]) for key, value in missing.items()}
    )
    if "bandwidth_mhz" not in results and "bandwidth_mhz" in (scenario := _scenario(results)):
        migrated["bandwidth_mhz"] = float(scenario["bandwidth_mhz"])
        migrated["cell_free"] = int("side_m" in scenario)
    if "scheduler_kind" not in results:  # Joined runs keep their own coordinates, not attributes.
        migrated.coords["scheduler_kind"] = migrated.attrs["scheduler"]
    migrated.attrs.setdefault("warnings", "[]")
    migrated.set_close(results.close)
    return migrated


def with_scheduler(results: "xr.Dataset") -> "xr.Dataset":
    """Add the attribute `scheduler`, from the config of the run or of a sweep's first job."""
    if "scheduler" in results.attrs:
        return results
    return results.assign_attrs(scheduler=_config(results).get("scheduler", {}).get("kind", ""))


def _scenario(results: "xr.Dataset") -> dict[str, Any]:
    return _config(results).get("scenario", {})


def _config(results: "xr.Dataset") -> dict[str, Any]:
    config = json.loads(results.attrs.get("config", "{}"))
    if "swept" in results.attrs:
        config = config[0]
    # The paper's second study has its own scenario and scheduler.
    return config["paper"] if results.attrs.get("study") == "multi_cluster" else config
