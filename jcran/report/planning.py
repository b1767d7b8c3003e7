"""A planner's questions: how much fronthaul a target needs, and which links are worth more."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import Normalize

from jcran.report import style
from jcran.report.statistics import Interval, jackknife, least_fronthaul
from jcran.report.stored import capacities_run, read_case
from jcran.solution import Status


def fronthaul_for_target(results: xr.Dataset, target_mbps: float) -> pd.DataFrame:
    """The least total fronthaul at which the mean cell rate reaches the target, or else inf."""
    rows = []
    for scheme in results.scheme.values.tolist():
        capacities = np.array(
            [mbps for mbps in capacities_run(results, scheme) if np.isfinite(mbps)]
        )
        rates = np.array([read_case(results, scheme, mbps).cell_rate_mbps for mbps in capacities])
        rates = rates.reshape(len(capacities), results.sizes["drop"])
        solved = ~np.isnan(rates).any(0)
        totals = capacities * results.sizes["station"]
        needed = _needed(totals, rates[:, solved], results.realisation.values[solved], target_mbps)
        buildable = not style.rows_of(results, scheme)["split"].per_drop
        rows.append((scheme, target_mbps, *needed, buildable, int((~solved).sum())))
    columns = [
        "scheme",
        "target_cell_rate_mbps",
        "total_fronthaul_mbps",
        "low_mbps",
        "high_mbps",
        "buildable",
        "failed",
    ]
    return pd.DataFrame(rows, columns=columns)


def _needed(
    totals: np.ndarray, rates: np.ndarray, realisation: np.ndarray, target_mbps: float
) -> Interval:
    if len(realisation) == 0:
        return Interval(np.nan, np.nan, np.nan)
    return jackknife(
        lambda kept: least_fronthaul(totals, rates[:, kept].mean(1), target_mbps), realisation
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
                name: case[name].values for name in ("is_pico", "capacity_mbps") if name in case
            }
            table |= {
                name: pd.DataFrame(case[name].values[solved]).mean().to_numpy()
                for name in ("load_mbps", "price")
            }
            tables.append(pd.DataFrame(table | {"failed": int((~solved).sum())}))
    return pd.concat(tables, ignore_index=True)


@style.styled()
def network_map(
    results: xr.Dataset, links: pd.DataFrame, fronthaul_mbps: float, stem: Path
) -> list[Path]:
    """A panel a scheme: the first drop's users, the masts, and each link's mean load and price."""
    schemes = results.scheme.values.tolist()[:4]
    links = links[links.scheme.isin(schemes) & (links.fronthaul_mbps == fronthaul_mbps)]
    figure, panels = style.new_figure(len(schemes))
    figure.set_size_inches(1.2 + 3.8 * len(schemes), 5.0)
    masts, centres, users = (
        results[name].values @ [1, 1j] for name in ("mast_m", "cell_centre_m", "first_drop_users_m")
    )
    pico = results.is_pico.values
    colours = Normalize(0, links.price.max())
    for axes, (scheme, look) in zip(
        panels, style.line_styles(results, schemes).items(), strict=True
    ):
        own = links[links.scheme == scheme]
        axes.scatter(users.real, users.imag, s=5, color="0.55", label="User (first drop)")
        for mast, centre, load, price in zip(masts, centres, own.load_mbps, own.price, strict=True):
            axes.plot(
                [mast.real, centre.real], [mast.imag, centre.imag], color="0.3", lw=0.6, zorder=1
            )
            text = f"{load:.0f} | {price:.2f}"
            box = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
            axes.annotate(
                text,
                (centre.real, centre.imag),
                (0, -14),
                textcoords="offset points",
                ha="center",
                size=6.5,
                bbox=box,
            )
        axes.scatter(
            masts[~pico].real,
            masts[~pico].imag,
            marker="^",
            s=30,
            color="black",
            label="Macro site",
            zorder=4,
        )
        for kind, marker, label in ((~pico, "o", "Sector link"), (pico, "s", "Pico link")):
            if kind.any():
                dots = axes.scatter(
                    centres[kind].real,
                    centres[kind].imag,
                    c=own.price[kind],
                    norm=colours,
                    cmap="cividis",
                    marker=marker,
                    s=70,
                    ec="black",
                    lw=0.5,
                    zorder=3,
                )
                axes.scatter(
                    [],
                    [],
                    marker=marker,
                    fc="white",
                    ec="black",
                    label=label + ": load (Mbps) | price",
                )
        axes.set(title=look["label"], xlabel="x (m)", aspect="equal")
        axes.margins(0.08)
    panels[0].set_ylabel("y (m)")
    figure.suptitle(f"{fronthaul_mbps * len(masts):g} Mbps of fronthaul in all; means over drops")
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Price (Mbps of rate per Mbps of fronthaul)")
    return style.save(figure, stem)
