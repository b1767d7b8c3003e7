"""One look for each scheme, from the Okabe-Ito palette, and how figures are saved."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcran.base.storage import replacing

BLACK, ORANGE, SKY, GREEN, BLUE, RED, PINK = (
    "#000000",
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
)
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

# The first of a scheme's choices to appear here gives its colour and marker.
_LOOKS = {
    "adaptive": ("split adapted to each drop", RED, "s"),
    "fixed": ("fixed optimised split", GREEN, "D"),
    "equal": ("equal split", SKY, "v"),
    "disjoint": ("disjoint", ORANGE, "^"),
    "disjoint_network": ("disjoint, network-wide design", GREEN, "D"),
    "user_centric": ("user-centric", BLUE, "o"),
    "wyner_ziv": ("Wyner-Ziv", RED, "s"),
    "wyner_ziv_pooled": ("pooled Wyner-Ziv (not achievable)", PINK, "P"),
    "baseline": ("baseline", BLACK, "x"),
    "separate": ("separate", ORANGE, "^"),
    "lbfgs": ("joint by L-BFGS", GREEN, "D"),
    "sca_plain": ("joint by plain SCA", SKY, "v"),
    "sca": ("joint", BLUE, "o"),
}
_WORDS = {key: look[0] for key, look in _LOOKS.items()} | {
    "single_user": "single-user",
    "mmse": "linear",
    "sic": "SIC",
    "given": "given split",
    "none": "no clusters",
}
_FIELDS = ("method", "compression", "clustering", "split", "receiver")


def line_styles(
    results: xr.Dataset, schemes: Sequence[str], by_size: bool = True
) -> dict[str, dict[str, Any]]:
    """Dashes mark the linear receiver, or among clusters the smaller ones.

    Labels name only what differs within the figure.
    """
    chosen = results.sel(scheme=list(schemes))
    fields = {name: chosen[name].values.tolist() for name in (*_FIELDS, "cluster_size")}
    varying = [name for name in _FIELDS if len(set(fields[name])) > 1] or ["method", "receiver"]
    styles: dict[str, dict[str, Any]] = {}
    for i, scheme in enumerate(schemes):
        own = {name: values[i] for name, values in fields.items()}
        _, colour, marker = next(look for key, look in _LOOKS.items() if key in own.values())
        words, dashed = [_WORDS[own[name]] for name in varying], own["receiver"] == "mmse"
        if own["method"] == "baseline":
            words = ["baseline", _WORDS[own["receiver"]]]
        if own["clustering"] != "none":
            dashed = by_size and own["cluster_size"] < max(fields["cluster_size"])
            words += [f"size {own['cluster_size']}"] * by_size
        taken = [(s["color"], s["linestyle"]) for s in styles.values()]
        looks = [
            (c, line) for line in ("--" if dashed else "-", ":", "-.") for c in (colour, *PALETTE)
        ]
        colour, line = next((look for look in looks if look not in taken), looks[0])
        label = ", ".join(words)
        styles[scheme] = {
            "color": colour,
            "linestyle": line,
            "marker": marker,
            "label": label[0].upper() + label[1:],
        }
    return styles


def new_figure(panels: int = 1, share_y: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.2 if panels == 1 else 1.2 + 2.6 * panels, 4.2), layout="constrained")
    return figure, list(figure.subplots(1, panels, sharey=share_y, squeeze=False)[0])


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
