"""The table of a study: a row for each scheme and capacity."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jcran.model.compressions import COMPRESSIONS
from jcran.report.statistics import mean_interval
from jcran.schemes.scheme import SCHEME_KEYS
from jcran.simulation.chunk import NOT_RUN
from jcran.solution import Status


class Case(NamedTuple):
    """One scheme at one capacity. A failed drop's rates are NaN."""

    rate_mbps: Float[np.ndarray, "drops K"]
    cell_rate_mbps: Float[np.ndarray, " drops"]
    status: Int[np.ndarray, " drops"]
    realisation: Int[np.ndarray, " drops"]


def capacities_run(results: xr.Dataset, scheme: str) -> list[float]:
    ran = results.status.sel(scheme=scheme).isel({"drop": 0}).values != NOT_RUN
    return results.fronthaul_mbps.values[ran].tolist()


def read_case(results: xr.Dataset, scheme: str, fronthaul_mbps: float) -> Case:
    chosen = results.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
    status = chosen.status.values
    rates = np.where(
        status[:, None] == Status.FAILED, np.nan, chosen.rate_mbps.values.astype(float)
    )
    return Case(rates, rates.sum(1) / results.sizes["station"], status, results.realisation.values)


def summarize(results: xr.Dataset) -> pd.DataFrame:
    """The table that the command writes to summary.csv.

    Args:
        results: From `simulate` or `load_results`, or a selection of them.

    Returns:
        A row for each scheme and capacity: the mean rate per cell in Mbps with its 95 % interval,
        percentiles of the user rates, gains paired by drop, and counts of the drops that failed or
        did not converge.
    """
    results = as_study(results)
    return joined({results.attrs.get("study", "main"): summary_of(results)})


def joined(summaries: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(summaries, names=["study"]).reset_index("study").reset_index(drop=True)


def as_study(results: xr.Dataset) -> xr.Dataset:
    """One study's results, with any dimension that `sel` took away put back."""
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
            values = {name: (axis, [results[name].item()]) for name in labels}
            results = results.expand_dims(axis).assign_coords(values)
    return results.transpose("scheme", "fronthaul_mbps", "drop", ...)


def summary_of(results: xr.Dataset) -> pd.DataFrame:
    """Gains are paired by drop: over the first scheme, and over the next lower capacity."""
    rows = []
    references: dict[float, tuple[str, np.ndarray]] = {}
    for scheme in results.scheme.values.tolist():
        lower = None
        for fronthaul in capacities_run(results, scheme):
            case, chosen = (
                read_case(results, scheme, fronthaul),
                results.sel(scheme=scheme, fronthaul_mbps=fronthaul),
            )
            cell, solved = case.cell_rate_mbps, case.status != Status.FAILED
            reference, reference_cell = references.setdefault(fronthaul, (scheme, cell))
            row = {"scheme": scheme, "fronthaul_mbps": fronthaul, "drops": len(cell)}
            row |= _interval("cell_rate", cell, case)
            low, median = (
                np.percentile(case.rate_mbps[solved], [5, 50]) if solved.any() else (math.nan,) * 2
            )
            row |= {
                "user_p5_mbps": low,
                "user_p50_mbps": median,
                "unconverged": int((case.status == Status.OUT_OF_ITERATIONS).sum()),
                "failed": int((~solved).sum()),
                "iterations": float(chosen.iterations.values.mean()),
                "overload_mbps": float(chosen.overload_mbps.values[solved].max(initial=0)),
                "reference": reference,
            }
            row |= _interval("gain", cell - reference_cell, case)
            row |= _interval("step_gain", cell - (np.nan if lower is None else lower), case)
            if "bound_mbps" in results:
                bound = (
                    np.where(solved, chosen.bound_mbps.values, np.nan) / results.sizes["station"]
                )
                row |= _interval("cell_bound", bound, case)
            rows.append(row)
            lower = cell
    return pd.DataFrame(rows)


def _interval(name: str, samples: Float[np.ndarray, " drops"], case: Case) -> dict[str, float]:
    keys = f"{name}_mbps", f"{name}_low_mbps", f"{name}_high_mbps"
    return dict(zip(keys, mean_interval(samples, case.realisation), strict=True))


def as_text(summary: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    """The main columns, for a terminal, with the notes and warnings under them."""

    def with_interval(name: str, sign: str = "") -> list[str]:
        values = summary[f"{name}_mbps"]
        halves = summary[f"{name}_high_mbps"] - values
        return [
            f"{value:{sign}.1f} +- {'?' if math.isnan(half) else f'{half:.1f}'}"
            for value, half in zip(values, halves, strict=True)
        ]

    table = summary.loc[:, :"scheme"].copy()
    table["fronthaul"] = summary.fronthaul_mbps.map("{:g}".format)
    table["cell rate"] = with_interval("cell_rate")
    table["user 5%"], table["user 50%"] = (
        summary.user_p5_mbps.round(2),
        summary.user_p50_mbps.round(2),
    )
    notes = ["Rates in Mbps, with 95 % intervals over drops. A cell is one BS: a sector or a pico."]
    if (summary.cell_rate_mbps.notna() & summary.cell_rate_high_mbps.isna()).any():
        notes.append("?: an interval needs at least two independent realisations.")
    if (compared := summary.scheme != summary.reference).any():
        table["gain"] = np.where(compared, with_interval("gain", "+"), "-")
        notes.append("gain: cell rate over the scheme marked -, paired by drop.")
    if "cell_bound_mbps" in summary:
        table["bound"] = summary.cell_bound_mbps.round(1)
    choices = {part for scheme in summary.scheme for part in scheme.split("/")[1:]}
    if any(name in choices and not row.achievable for name, row in COMPRESSIONS.items()):
        table["overload"] = summary.overload_mbps.round(1)
        notes.append(
            "overload: the most that a link exceeds its capacity. Pooled rates are not achievable."
        )
    table["unconverged"] = summary.unconverged.astype(str) + "/" + summary.drops.astype(str)
    table["failed"] = summary.failed
    if summary.unconverged.any():
        notes.append(
            "Unconverged drops are feasible and are in the rates. Raise solver.max_iterations."
        )
    if summary.failed.any():
        notes.append(
            "WARNING: failed drops have no rates, and are left out of every figure in their row."
        )
    return "\n".join(
        [table.to_string(index=False), "", *notes, *(f"warning: {text}" for text in warnings)]
    )
