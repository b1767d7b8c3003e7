"""Reading one study's stored results, however they were joined.

Joining results of different sizes pads them: with NaN, or in a merged sweep's integers with -1.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from jcran.optimisation.utilities import UTILITIES, Utility
from jcran.schemes.scheme import SCHEME_KEYS, TABLES, Scheme
from jcran.simulation.chunk import NOT_RUN
from jcran.simulation.migration import with_scheduler
from jcran.simulation.results import NO_LIMIT
from jcran.simulation.schedulers import SCHEDULERS
from jcran.simulation.study import PowerModel
from jcran.solution import Status

_DEFAULTS = {key: getattr(Scheme, key) or NO_LIMIT for key in SCHEME_KEYS}
# Of the users' mean rate. An ascent in the sum rate stops while those that it gives up still fade.
SILENT_BELOW = 1e-4
_AXES = ("scheme", "fronthaul_mbps", "drop")


class Case(NamedTuple):
    """One scheme at one capacity, with a row for each drop.

    Attributes:
        rate_mbps: Each user's mean over the drop's realisation, or 0 if the user is silent. NaN
            if any of that realisation's drops failed or is missing.
        cell_rate_mbps: The drop's own, or NaN if it failed or was not run.
        cells: Their number, without padding.
        consumed_w: By the study's power model. Each of the last three is NaN if it is not known.
    """

    rate_mbps: Float[np.ndarray, "drops K"]
    cell_rate_mbps: Float[np.ndarray, " drops"]
    status: Int[np.ndarray, " drops"]
    realisation: Int[np.ndarray, " drops"]
    has_weight: Bool[np.ndarray, " K"]
    cells: Int[np.ndarray, " drops"] | int = 1
    bandwidth_mhz: float = math.nan
    outage_mbps: float = math.nan
    consumed_w: Float[np.ndarray, " drops"] | float = math.nan

    @property
    def solved(self) -> Bool[np.ndarray, " drops"]:
        return _has_rates(self.status)

    @property
    def counted(self) -> Bool[np.ndarray, " drops"]:
        """Mask of one drop for each realisation that has user rates."""
        return ~pd.Index(self.realisation).duplicated() & ~np.isnan(self.rate_mbps).any(1)


def _has_rates(status: Int[np.ndarray, " drops"]) -> Bool[np.ndarray, " drops"]:
    return (status != Status.FAILED) & (status != NOT_RUN)


def studies_in(results: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The study at each point of the further dimensions where any was run, with that point."""
    further = _further_sizes(results)
    for index in np.ndindex(*further.values()):
        place = dict(zip(further, index, strict=True))
        if (study := as_study(results.isel(place))).status.size:
            yield {axis: results.get_index(axis)[i] for axis, i in place.items()}, study


def _further_sizes(results: xr.Dataset) -> dict[str, int]:
    if not isinstance(results, xr.Dataset) or not {"rate_mbps", "status"} <= set(results):
        raise ValueError(
            f"results must be what simulate or load_results returns, not {type(results).__name__}"
        )
    sizes = {**results.rate_mbps.sizes, **results.status.sizes}
    return {str(axis): size for axis, size in sizes.items() if axis not in (*_AXES, "user")}


def as_study(results: xr.Dataset) -> xr.Dataset:
    """One study's results, with every scheme key, and any dimension that `sel` took away.

    Schemes, capacities and drops that are only padding are left out.
    """
    further = _further_sizes(results)
    if several := [axis for axis, size in further.items() if size > 1]:
        raise ValueError(
            f"these results hold several studies, along {' and '.join(several)}: "
            f"choose one, as in results.isel({dict.fromkeys(several, 0)})"
        )
    results = results.squeeze(list(further))
    results = results.expand_dims([axis for axis in _AXES if axis not in results.dims])
    results = results.assign(status=results.status.fillna(NOT_RUN).astype(int))
    ran = results.status != NOT_RUN
    results = results.isel({axis: ran.any(set(_AXES) - {axis}).values for axis in _AXES})
    if not results.status.size:
        return results
    if "scheme_name" in results:  # a merged sweep, whose labels leave out the swept keys
        names = results.scheme_name.to_series().dropna().groupby("scheme", sort=False).max()
        results = results.drop_vars(SCHEME_KEYS, errors="ignore")
        results = results.assign_coords(scheme=names[results.scheme.values].tolist())
    results = results.assign_coords(realisation=("drop", _realisations(results)))
    return with_every_key(results).transpose(*_AXES, ...)


def _realisations(results: xr.Dataset) -> Int[np.ndarray, " drops"]:
    """Numbered anew, since runs that were joined along `drop` each count from 0."""
    labels = results.realisation.broadcast_like(results["drop"])
    drops = pd.DataFrame(
        {"drop": results["drop"].values, "label": labels.max(set(labels.dims) - {"drop"}).values}
    )
    drops["run"] = drops.groupby("drop").cumcount()
    drops = drops.sort_values(["run", "drop"])[["run", "label"]]
    return (drops != drops.shift()).any(axis=1).cumsum().sort_index().to_numpy() - 1


def with_every_key(results: xr.Dataset) -> xr.Dataset:
    """Add the scheme keys that a dataset lacks, as after joining, from the schemes' names."""
    named = [_DEFAULTS | _keys_in(str(name)) for name in results.scheme.values]
    keys = {}
    for key, default in _DEFAULTS.items():
        stored = results.get(key, xr.DataArray(np.nan)).broadcast_like(results.scheme)
        rows = stored.transpose("scheme", ...).values.reshape(len(named), -1)
        keys[key] = [
            type(default)(next(filter(_is_one_value, values), own[key]))
            for values, own in zip(rows, named, strict=True)
        ]
    return results.assign_coords({key: ("scheme", values) for key, values in keys.items()})


def _is_one_value(value: Any) -> bool:
    """Neither padding, nor a sweep's label for a list or for null."""
    return not (pd.isna(value) or str(value).startswith("[") or value == "null")


def _keys_in(name: str) -> dict[str, Any]:
    """The keys in a `Scheme.name`, or in a merged sweep's label, which has bare numbers."""
    keys: dict[str, Any] = {}
    for word in name.split("/"):
        stem, _, number = word.rpartition("_")
        if number.isdigit() and stem in TABLES["clustering"]:
            keys |= {"clustering": stem, "cluster_size": number}
        elif number.isdigit() and stem in ("", "dimensions"):
            keys["max_dimensions" if stem or "split" in keys else "cluster_size"] = number
        elif word.startswith("lsfd_") and word[5:] in TABLES["lsfd"]:
            keys |= {"lsfd": word[5:], "receiver": "mmse"}
        elif word == "downlink":
            keys |= {"link": word, "receiver": "mmse", "compression": "independent"}
        else:
            keys[next((key for key, table in TABLES.items() if word in table), "method")] = word
    return keys


def capacities_run(results: xr.Dataset, scheme: str) -> list[float]:
    ran = (results.status.sel(scheme=scheme) != NOT_RUN).any("drop").values
    return results.fronthaul_mbps.values[ran].tolist()


def read_case(results: xr.Dataset, scheme: str, fronthaul_mbps: float) -> Case:
    chosen = results.sel(scheme=scheme, fronthaul_mbps=fronthaul_mbps)
    status, realisation = chosen.status.values, results.realisation.values
    solved = _has_rates(status)
    rates = np.where(solved[:, None], chosen.rate_mbps.values.astype(float), np.nan)
    padding = np.isnan(rates[solved])
    if (padding != padding[:1]).any():
        raise ValueError("these drops differ in their users: join such runs along a new dimension")
    users, cells = ~padding.any(0), _cells(chosen)
    if not cells[solved].all():  # Rates from outside have no loads.
        cells = _cells(results.sel(fronthaul_mbps=fronthaul_mbps)).max(0)
    rates = rates[:, users]
    cell_rates = rates.sum(1) / cells
    rates = _over_realisations(rates, realisation, status != NOT_RUN)
    # A fair utility gives up nobody, so that only a rate lost in rounding is none.
    least = np.finfo(float).eps if maximised(results, scheme).fair else SILENT_BELOW
    rates = np.where(rates < least * rates.mean(1, keepdims=True), 0, rates)
    weights = chosen.weight.values if "weight" in chosen else np.ones(len(users))
    has_weight = (weights != 0).reshape(-1, len(users)).all(0)[users]
    consumed_w = _consumed_w(chosen, cells) if math.isfinite(fronthaul_mbps) else math.nan
    known = _number(results, "bandwidth_mhz"), _number(results, "outage_mbps"), consumed_w
    return Case(rates, cell_rates, status, realisation, has_weight, cells, *known)


def _number(results: xr.Dataset, name: str) -> float:
    """A study's setting. It is NaN if none is stored, or if runs that differ in it were joined."""
    values = pd.Series(np.ravel(results.get(name, math.nan))).dropna().unique()
    return float(values[0]) if len(values) == 1 else math.nan


def is_cell_free(results: xr.Dataset) -> bool:
    return _number(results, "cell_free") == 1


def _consumed_w(
    chosen: xr.Dataset, cells: Int[np.ndarray, " drops"]
) -> Float[np.ndarray, " drops"] | float:
    sent = [chosen[name] for name in ("power_mw", "bs_power_mw") if name in chosen]
    if not sent:
        return math.nan
    model = PowerModel(**{key: _number(chosen, key) for key in vars(PowerModel())})
    return model.consumed_w(
        np.fmax.reduce([each.sum(set(each.dims) - {"drop"}, min_count=1) for each in sent]) / 1e3,
        chosen.rate_mbps.count("user").values,
        chosen.bs_antennas.sum("station").values,
        cells,
        chosen.load_mbps.sum("station").values / 1e3,
    )


def _cells(chosen: xr.Dataset) -> Int[np.ndarray, " drops"]:
    """The number of cells. A station with neither a load nor a price is padding."""
    known = [chosen[name].notnull().values for name in ("load_mbps", "price") if name in chosen]
    if not known:
        return np.full(chosen.status.shape, chosen.sizes["station"])
    return np.any(known, 0).sum(-1)


def _over_realisations(
    values: Float[np.ndarray, "drops n"],
    realisation: Int[np.ndarray, " drops"],
    ran: Bool[np.ndarray, " drops"],
) -> Float[np.ndarray, "drops n"]:
    """The mean over each drop's realisation. NaN if that has fewer drops than the fullest."""
    labels, group = np.unique(realisation, return_inverse=True)
    if len(labels) == len(values):
        return values
    sums, counts = np.zeros((len(labels), values.shape[1])), np.bincount(group, ran)
    np.add.at(sums, group[ran], values[ran])
    return (sums / np.where(counts == counts.max(initial=1), counts, np.nan)[:, None])[group]


def maximised(results: xr.Dataset, scheme: str) -> Utility:
    """The scheme's own utility if that is fair, or else any that the scheduler pursues."""
    own = UTILITIES[results.utility.sel(scheme=scheme).item()]
    scheduler = SCHEDULERS.get(scheduler_kind(results))
    if own.fair or scheduler is None or scheduler.utility is None:
        return own
    return UTILITIES[scheduler.utility]


def scheduler_kind(results: xr.Dataset) -> str:
    for name in ("scheduler_kind", "scheduler.kind", "scheduler"):  # of a merged sweep's job
        if name in results:
            return str(results[name].values.flat[0])
    return with_scheduler(results).attrs["scheduler"]  # xarray may have opened an older file
