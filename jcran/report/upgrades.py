"""The tables and figures of a plan of upgrades. All are of drops that did not choose it."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jcran.report import colours, layout, upgrade_map
from jcran.report.export import write_csv
from jcran.report.planning import LEAST_PRICE
from jcran.report.statistics import FEWEST_IF_SKEWED, mean_interval
from jcran.simulation.results import stored_warnings
from jcran.simulation.upgrades import Upgrade
from jcran.solution import Status


def write(
    studies: dict[str, xr.Dataset],
    summaries: dict[str, pd.DataFrame],
    directory: Path,
    upgrade: Upgrade,
) -> list[Path]:
    (results,) = studies.values()
    steps, links = step_table(results), link_table(results)
    print(*_as_text(results, steps, links, upgrade), sep="\n")
    paths = [
        write_csv(steps, directory / "upgrades.csv"),
        write_csv(links, directory / "links.csv"),
    ]
    curve = layout.Panel(partial(_draw_outage, steps=steps, upgrade=upgrade))
    paths += layout.write([curve], directory / "outage")
    return paths + upgrade_map.draw(results, links, steps, directory / "map")


def _names(results: xr.Dataset) -> list[str]:
    """Each link's site, with its number where that would not tell it from the others."""
    sites = pd.Series(results.site.values if "site" in results else [""] * results.sizes["station"])
    unclear = sites.duplicated(keep=False) | (sites == "")
    return [
        f"{site or 'link'} #{link}" if unclear[link] else site for link, site in enumerate(sites)
    ]


def step_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for today, and one for each upgrade, made on top of those before it."""
    capacities, names, rows = results.upgrade_capacity_mbps.values, _names(results), []
    for step, status in enumerate(results.upgrade_status.values):
        served = results.upgrade_rate_mbps.values[step] >= results.outage_mbps.item()
        outage = np.where(status == Status.FAILED, np.nan, 100 * (~served).mean(1))
        value, low, high = mean_interval(outage, results.realisation.values, FEWEST_IF_SKEWED, 0.0)
        row = {"step": step, "station": -1, "site": "today", "from_mbps": np.nan, "to_mbps": np.nan}
        if step:
            link = int((capacities[step] - capacities[step - 1]).argmax())
            row |= {"station": link, "site": names[link]}
            row |= {"from_mbps": capacities[0, link], "to_mbps": capacities[step, link]}
        row |= {"total_cost": results.upgrade_cost.values[step], "outage_percent": value}
        row |= {"outage_low_percent": low, "outage_high_percent": np.minimum(high, 100)}
        row |= {"admitted_users": served.shape[1] * (1 - value / 100)}
        row |= {"unconverged": (status == Status.OUT_OF_ITERATIONS).sum()}
        rows.append(row | {"failed": (status == Status.FAILED).sum()})
    return pd.DataFrame(rows)


def link_table(results: xr.Dataset) -> pd.DataFrame:
    """Each link today and after all upgrades, with its mean load and price then."""
    last, capacities = results.isel(step=-1), results.upgrade_capacity_mbps.values
    solved = last.upgrade_status != Status.FAILED
    table = {
        "station": results.station.values,
        "site": _names(results),
        "antennas": results.bs_antennas.values.astype(int),
    }
    table |= {"today_mbps": capacities[0], "planned_mbps": capacities[-1]}
    table |= {
        name: last[f"upgrade_{name}"].where(solved).mean("drop").values
        for name in ("load_mbps", "price")
    }
    return pd.DataFrame(table | {"has_room": table["price"] < LEAST_PRICE})


def _as_text(
    results: xr.Dataset, steps: pd.DataFrame, links: pd.DataFrame, upgrade: Upgrade
) -> Iterator[str]:
    allowed, first, last = upgrade.outage_percent, steps.iloc[0], steps.iloc[-1]
    yield f"\nUpgrades for {upgrade.target_rate_mbps:g} Mbps a user, by their gain for their cost"
    sizes, ends = steps.filter(like="_mbps").to_numpy(), steps.filter(like="outage").to_numpy()
    columns = {
        "Mbps": [f"{old:g} to {new:g}" if new > 0 else "" for old, new in sizes],
        "total cost": steps.total_cost.map("{:g}".format),
        "outage %": [f"{v:.1f} ({'?' if np.isnan(b) else f'{a:.1f}-{b:.1f}'})" for v, a, b in ends],
        "admitted": steps.admitted_users.round(1),
    }
    table = steps[["step", "site"]].assign(**columns).join(steps[["unconverged", "failed"]])
    yield table.to_string(index=False)
    yield (
        f"\nOf {results.sizes['user']} users, {first.admitted_users:.1f} can be admitted today"
        + f", and {last.admitted_users:.1f} after these upgrades" * (len(steps) > 1)
        + "."
    )
    if (least := results.upgrade_least_outage_percent.item()) > allowed:
        yield (
            f"No upgrade reaches an outage of {allowed:g} %: with the largest size on every link "
            f"it is {least:.1f} %. The plan stops at nine tenths of that gain."
        )
    elif last.outage_percent > allowed:
        yield (
            f"The outage was {results.upgrade_training_outage_percent.item():.1f} % on the drops "
            f"that chose the plan, but is above {allowed:g} % on these. Raise training_drops."
        )
    if names := ", ".join(links.site[links.has_room]):
        yield f"These links have room, since further bits gain nothing: {names}."
    yield from (f"warning: {text}" for text in stored_warnings(results))


def _draw_outage(axes: Axes, steps: pd.DataFrame, upgrade: Upgrade) -> None:
    x, label = steps.total_cost, f"Users below {upgrade.target_rate_mbps:g} Mbps"
    axes.plot(x, steps.outage_percent, "o-", color=colours.BLUE, label=label)
    axes.vlines(x, steps.outage_low_percent, steps.outage_high_percent, colours.BLUE, lw=0.7)
    axes.axhline(upgrade.outage_percent, color=colours.GREY, lw=0.8, label="Allowed")
    cost = "Cost of the upgrades" if upgrade.link_costs else "Fronthaul added (Mbps)"
    axes.set(xlabel=cost, ylabel="Outage (%)", ylim=(0, None))
    if lost := steps.failed.sum() + steps.unconverged.sum():
        axes.set_title(f"{lost} cases failed or did not converge")
