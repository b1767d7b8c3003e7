"""One look for each scheme, from the Okabe-Ito palette, and how figures are saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcran.base.choices import BLACK, BLUE, GREEN, ORANGE, PINK, RED, SKY
from jcran.base.storage import replacing
from jcran.methods import METHODS
from jcran.methods.method import Method
from jcran.model.utilities import UTILITIES
from jcran.schemes.scheme import TABLES

PALETTE = (BLUE, RED, GREEN, ORANGE, PINK, SKY, BLACK)
MARKERS = "osD^vP*X"
SETTINGS: Any = {
    "font.size": 9,
    "legend.fontsize": 8,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "text.usetex": False,
}

# In the order of a legend's words. The last of them to have a look gives the colour and marker.
_FIELDS = ["method", "compression", "clustering", "split", "csi"]
_FIELDS += ["quantizer", "transform", "receiver", "utility"]


def rows_of(results: xr.Dataset, scheme: str) -> dict[str, Any]:
    """A stored scheme's row in each table. A user's own method is only a name, never imported."""
    stored = {key: results[key].sel(scheme=scheme).item() for key in _FIELDS}
    own = stored["method"]
    method = METHODS.get(own) or Method(
        name=own, summary="", label=own.lstrip("_"), look=(PINK, "*")
    )
    return {key: method if key == "method" else TABLES[key][stored[key]] for key in _FIELDS}


def line_styles(
    results: xr.Dataset, schemes: Sequence[str], by_size: bool = True
) -> dict[str, dict[str, Any]]:
    """Dashes mark the linear receiver or no transform, or among clusters the smaller ones.

    Labels name only what differs within the figure. If utilities do, each has its own marker.
    """
    rows = {scheme: rows_of(results, scheme) for scheme in schemes}
    sizes = {scheme: results.cluster_size.sel(scheme=scheme).item() for scheme in schemes}
    caps = {scheme: results.max_dimensions.sel(scheme=scheme).item() for scheme in schemes}
    varying = [key for key in _FIELDS if len({own[key].name for own in rows.values()}) > 1]
    styles: dict[str, dict[str, Any]] = {}
    for scheme, own in rows.items():
        colour, marker = [row.look for row in own.values() if row.look][-1]
        named = varying if varying and own["method"].cooperative else ["method", "receiver"]
        words = [own[key].label for key in named if key != "utility"]
        if caps[scheme] and len(set(caps.values())) > 1:
            words.append(f"at most {caps[scheme]} dimension" + "s" * (caps[scheme] > 1))
        if "utility" in varying:
            words.append(f"max. {own['utility'].label}")
            marker = MARKERS[list(UTILITIES).index(own["utility"].name)]
        dashed = own["receiver"].dashed or own["transform"].per_antenna
        if own["clustering"].sized:
            dashed = by_size and sizes[scheme] < max(sizes.values())
            words += [f"size {sizes[scheme]}"] * by_size
        taken = [(s["color"], s["linestyle"]) for s in styles.values()]
        lines = "--" if dashed else "-", ":", "-."
        looks = [(c, line) for line in lines for c in (colour, *PALETTE)]
        if set(varying) == {"csi", "utility"}:  # a colour for the one, and a line for the other
            looks = [(colour, line) for line in lines] + looks
        colour, line = next((look for look in looks if look not in taken), looks[0])
        label = ", ".join(filter(None, words)) or own["quantizer"].label
        if named[0] != "method" or own["method"].name in METHODS:
            label = label[0].upper() + label[1:]
        styles[scheme] = {
            "color": colour,
            "linestyle": line,
            "marker": marker,
            "label": label,
        }
    return styles


def new_figure(panels: int = 1, share_y: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.2 if panels == 1 else 1.2 + 2.6 * panels, 4.2), layout="constrained")
    return figure, list(figure.subplots(1, panels, sharey=share_y, squeeze=False)[0])


def new_grid(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    """For panels that each have a y axis of their own."""
    figure = Figure(figsize=(1.2 + 4.0 * columns, 0.6 + 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def save(figure: Figure, stem: Path) -> list[Path]:
    """Add one legend below the panels, and write PNG and PDF."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=2,
            frameon=False,
            handlelength=2.6,
        )
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    for path, metadata in zip(
        paths, ({"Software": None}, {"CreationDate": None, "Creator": None}), strict=True
    ):
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=200, metadata=metadata)
    return paths


def styled() -> Any:
    """A context, or decorator, that leaves the caller's Matplotlib settings as they were."""
    return mpl.rc_context(SETTINGS)
