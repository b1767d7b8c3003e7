"""A map of the network, with each link's load and price."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Complex
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Annotation

from jcran.report import style

_LEAST_INCHES, _MOST_INCHES, _INCHES_A_NEIGHBOUR = 3.8, 8.0, 0.65
_BOX = {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 0.5}


@style.styled()
def draw(results: xr.Dataset, links: pd.DataFrame, fronthaul_mbps: float, stem: Path) -> list[Path]:
    """A panel a scheme: the first drop's users, the masts, and each link's mean load and price."""
    schemes = results.scheme.values.tolist()[:4]
    links = links[links.scheme.isin(schemes) & (links.fronthaul_mbps == fronthaul_mbps)]
    figure, panels = style.new_figure(len(schemes))
    inches = _panel_inches(_points(results, "cell_centre_m"))
    figure.set_size_inches(1.2 + inches * len(schemes), 1.2 + inches)
    colours, labels = Normalize(0, links.price.max()), []
    looks = style.line_styles(results, schemes).items()
    for axes, (scheme, look) in zip(panels, looks, strict=True):
        own = links[links.scheme == scheme]
        dots = _draw_links(axes, results, own, colours)
        labels.append(_label(axes, results, own))
        axes.set(title=look["label"], xlabel="x (m)", aspect="equal")
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(axis="x", nbins=4)  # UTM's six digits would overlap
        axes.margins(0.08)
    panels[0].set_ylabel("y (m)")
    title = figure.suptitle(
        f"{fronthaul_mbps * results.sizes['station']:g} Mbps of fronthaul in all; means over drops"
    )
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Price (Mbps of rate per Mbps of fronthaul)")
    figure.draw_without_rendering()
    if sum(map(_hide_overlapping, labels)):
        title.set_text(f"{title.get_text()}\nlinks.csv has the labels that did not fit")
    return style.save(figure, stem)


def _points(results: xr.Dataset, name: str) -> Complex[np.ndarray, " n"]:
    return results[name].values @ [1, 1j]


def _panel_inches(centres: Complex[np.ndarray, " L"]) -> float:
    """Larger where many links stand close together."""
    apart = np.abs(centres[:, None] - centres[None])
    nearest = np.median(np.where(apart > 0, apart, np.inf).min(1))
    return float(np.clip(_INCHES_A_NEIGHBOUR * apart.max() / nearest, _LEAST_INCHES, _MOST_INCHES))


def _draw_links(axes: Axes, results: xr.Dataset, links: pd.DataFrame, colours: Normalize) -> Any:
    """Returns dots for a colour bar."""
    masts, centres, users = (
        _points(results, name) for name in ("mast_m", "cell_centre_m", "first_drop_users_m")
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
            dots = axes.scatter(
                x, y, 70, price, norm=colours, cmap="cividis", lw=0.5, zorder=3, **look
            )
            axes.scatter([], [], fc="white", label=f"{label} link: load (Mbps) | price", **look)
    return dots


def _label(axes: Axes, results: xr.Dataset, links: pd.DataFrame) -> list[Annotation]:
    """The dearest link first, and last the sites' names that the font can write."""
    links = links.assign(centre=_points(results, "cell_centre_m"), mast=_points(results, "mast_m"))
    texts = [
        (f"{link.load_mbps:.0f} | {link.price:.2f}", link.centre, -14)
        for link in links.sort_values("price", ascending=False).itertuples()
    ]
    if "site" in links:
        glyphs = get_font(findfont(FontProperties())).get_charmap()
        texts += [
            (link.site, link.mast, 7)
            for link in links.drop_duplicates("mast").itertuples()
            if all(ord(letter) in glyphs for letter in link.site)
        ]
    look: dict[str, Any] = {
        "textcoords": "offset points",
        "ha": "center",
        "size": 6.5,
        "zorder": 5,
        "bbox": _BOX,
    }
    return [axes.annotate(text, (at.real, at.imag), (0, up), **look) for text, at, up in texts]


def _hide_overlapping(labels: list[Annotation]) -> int:
    """Earlier labels win. Returns how many were hidden."""
    shown: list = []
    for label in labels:
        box = label.get_window_extent()
        label.set_visible(not box.count_overlaps(shown))
        shown += [box] * label.get_visible()
    return len(labels) - len(shown)
