"""CSV and MATLAB copies of results."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import xarray as xr

from jcran.base.storage import replacing
from jcran.report.stored import capacities_run
from jcran.solution import Status

_MAT_LIMIT_BYTES = 2**31 - 2**20


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from reading text as a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def write_csv(table: pd.DataFrame, path: Path) -> Path:
    with replacing(path) as scratch:
        table.map(_inert).rename(columns=_inert).to_csv(scratch, index=False, float_format="%.8g")
    return path


def write_rates_csv(results: xr.Dataset, path: Path) -> None:
    """Write a row for every scheme, capacity, drop and user."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        for scheme in results.scheme.values.tolist():
            for fronthaul in capacities_run(results, scheme):
                case = results.sel(scheme=scheme, fronthaul_mbps=fronthaul)
                status, rates = case.status.values, case.rate_mbps.values.astype(float)
                rates[status == Status.FAILED] = np.nan
                drop, user = np.indices(rates.shape).reshape(2, -1)
                rows = {
                    "scheme": _inert(scheme),
                    "fronthaul_mbps": fronthaul,
                    "drop": drop,
                    "user": user,
                }
                rows |= {"rate_mbps": rates.ravel(), "status": status[drop]}
                pd.DataFrame(rows).to_csv(stream, index=False, header=stream.tell() == 0)


def write_mat(results: xr.Dataset, path: Path) -> None:
    """Every variable, with the names of its axes in the struct `axes`. Indices count from 0."""
    if results.nbytes > _MAT_LIMIT_BYTES:
        raise ValueError("export=mat holds at most 2 GB; in MATLAB, ncread opens results.nc")
    contents: dict[str, Any] = {"axes": {}, "config": results.attrs["config"]}
    for name, variable in results.variables.items():
        values, axes = variable.values, variable.dims
        if axes[-1:] == ("part",):
            values, axes = values[..., 0] + 1j * values[..., 1], axes[:-1]
        contents[str(name)] = values.astype(object) if values.dtype.kind in "UOT" else values
        contents["axes"][name] = np.array(axes, object)
    with replacing(path) as scratch:
        scipy.io.savemat(scratch, contents)
