"""A map of the network, with each link's load and price."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Complex
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Annotation

from jcran.report import layout
from jcran.report.looks import fields_of, looks_of
from jcran.report.needed import with_digits
from jcran.report.sizes import LEAST_FONT_PT

_LEAST_INCHES, _INCHES_A_NEIGHBOUR = 3.5, 0.65
_MOST_LETTERS = 14
BOX = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}
_PRICE = "Price (Mbps of rate per Mbps of fronthaul)"


def draw(results: xr.Dataset, links: pd.DataFrame, fronthaul_mbps: float, stem: Path) -> list[Path]:
    """Map each scheme: the first drop's users, the masts, and the links' loads and prices."""
    looks = looks_of(fields_of(results).iloc[:4])
    links = links[links.scheme.isin(looks) & (links.fronthaul_mbps == fronthaul_mbps)]
    prices = ScalarMappable(Normalize(0, links.price.max()), "cividis")
    panels = [
        layout.Panel(
            partial(_draw, results=results, links=links[links.scheme == scheme], prices=prices),
            look["label"],
        )
        for scheme, look in looks.items()
    ]
    note = (
        f"{fronthaul_mbps * results.sizes['station']:g} Mbps of fronthaul in all; means over drops"
    )
    note += "\nlinks.csv has every label in full"
    figures = layout.draw(panels, note, panel_inches(points(results, "cell_centre_m")))
    for figure in figures if links.price.notna().any() else ():
        bar = figure.colorbar(
            prices, ax=figure.axes, location="bottom", aspect=50, pad=0.02, label=_PRICE
        )
        bar.ax.ticklabel_format(axis="x", scilimits=(-2, 4))  # small prices' zeros would overlap
    return layout.save(figures, stem, _hide_overlapping)


def points(results: xr.Dataset, name: str) -> Complex[np.ndarray, " n"]:
    return results[name].values @ [1, 1j]


def panel_inches(centres: Complex[np.ndarray, " L"]) -> float:
    """Larger where many links stand close together."""
    apart = np.abs(centres[:, None] - centres[None])
    nearest = np.median(np.where(apart > 0, apart, np.inf).min(1))
    return max(_INCHES_A_NEIGHBOUR * apart.max() / nearest, _LEAST_INCHES)


def _draw(axes: Axes, results: xr.Dataset, links: pd.DataFrame, prices: ScalarMappable) -> None:
    _draw_links(axes, results, links, prices)
    _label(axes, results, links)
    in_metres(axes)


def in_metres(axes: Axes) -> None:
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(axis="x", nbins=4)  # UTM's six digits would overlap
    axes.margins(0.1)


def _draw_links(
    axes: Axes, results: xr.Dataset, links: pd.DataFrame, prices: ScalarMappable
) -> None:
    masts, centres, users = (
        points(results, name) for name in ("mast_m", "cell_centre_m", "first_drop_users_m")
    )
    pico, apart = results.is_pico.values, masts != centres
    axes.scatter(users.real, users.imag, s=5, color="0.55", label="User (first drop)")
    arms = np.stack([masts, centres])
    axes.plot(arms.real, arms.imag, color="0.3", lw=0.6, zorder=1)
    if apart.any():
        sites = masts[apart]
        axes.scatter(sites.real, sites.imag, 30, "black", marker="^", label="Macro site", zorder=4)
    for kind, marker, label in (
        (~pico, "o", "Sector" if apart.any() else "BS"),
        (pico, "s", "Pico"),
    ):
        if kind.any():
            look: dict[str, Any] = {"marker": marker, "ec": "black"}
            x, y, price = centres[kind].real, centres[kind].imag, links.price[kind]
            axes.scatter(x, y, 50, prices.to_rgba(price.to_numpy()), lw=0.5, zorder=3, **look)
            shown = "load (Mbps)" + " | price" * bool(price.notna().any())
            axes.scatter([], [], fc="white", label=f"{label} link: {shown}", **look)


def _load_and_price(link: Any) -> str:
    """The downlink's references have no prices."""
    load = with_digits(link.load_mbps, 0)
    return load if np.isnan(link.price) else f"{load} | {with_digits(link.price, 2)}"


def _label(axes: Axes, results: xr.Dataset, links: pd.DataFrame) -> None:
    """The dearest link first, and last the sites' names that the font can write."""
    links = links.assign(centre=points(results, "cell_centre_m"), mast=points(results, "mast_m"))
    texts = [
        ("has room" if link.has_room else _load_and_price(link), link.centre, -13)
        for link in links.sort_values("price", ascending=False).itertuples()
    ]
    if "site" in links:
        texts += [
            (shortened(link.site), link.mast, 7)
            for link in links.drop_duplicates("mast").itertuples()
            if can_write(link.site)
        ]
    look: dict[str, Any] = {
        "textcoords": "offset points",
        "ha": "center",
        "size": LEAST_FONT_PT,
        "zorder": 5,
        "bbox": BOX,
    }
    for text, at, up in texts:
        axes.annotate(text, (at.real, at.imag), (0, up), **look).set_in_layout(False)


def can_write(name: str) -> bool:
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    return all(ord(letter) in glyphs for letter in "".join(name.split()))


def shortened(name: str) -> str:
    """Both ends are kept, since names often differ only in a number at one of them."""
    name, half = " ".join(name.split()), _MOST_LETTERS // 2
    return name if len(name) <= _MOST_LETTERS else f"{name[:half]}…{name[1 - half :]}"


def _hide_overlapping(figure: Figure) -> None:
    """Move each label sideways into its panel. Of those that then overlap, the earlier wins."""
    figure.draw_without_rendering()
    shown: list = []
    for axes in figure.axes:
        for label in axes.findobj(Annotation):
            box = label.get_window_extent().expanded(1.08, 1)
            shift = max(axes.bbox.x0 - box.x0, 0) - max(box.x1 - axes.bbox.x1, 0)
            label.set_x(shift * 72 / figure.dpi)
            box = box.translated(shift, 0)
            label.set_visible(not box.count_overlaps(shown))
            shown += [box] * label.get_visible()
