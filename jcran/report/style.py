"""Matplotlib's settings for a size of figure."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl

from jcran.report.sizes import FIGURE_SIZES, SCREEN

LINE_SPACING = 1.15  # Matplotlib has no setting for it
_TEXT_SIZES = "axes.titlesize axes.labelsize xtick.labelsize ytick.labelsize legend.fontsize"
_SETTINGS = {
    **dict.fromkeys([*_TEXT_SIZES.split(), "figure.titlesize"], "medium"),
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.titlepad": 4,
    "figure.constrained_layout.use": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.6,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.8,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.2,
    "lines.markeredgewidth": 0.8,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # journals turn down Type 3
    "ps.fonttype": 42,
    "savefig.bbox": "standard",  # "tight" would change the width
    "text.hinting": "none",  # so that text is as wide in a PDF as in a PNG
    "text.parse_math": False,
    "text.usetex": False,
}


def height_inches(width_inches: float) -> float:
    """The height of a panel with its labels."""
    return min(max(0.74 * width_inches, 2.4), 3.9)


def figure_style(size: str = SCREEN.name) -> AbstractContextManager:
    """Give the figures of a `with` block the size and the look of jcran's own.

    Make and save them inside the block. Matplotlib's settings are put back after it.

    Args:
        size: `screen`, `ieee_column` (3.5 inches, 8 pt) or `ieee_page` (7.16 inches, 8 pt).

    Returns:
        A context manager.
    """
    row = FIGURE_SIZES[size]
    sized: Any = {
        "figure.figsize": (row.width_inches, height_inches(row.width_inches)),
        "font.family": list(row.fonts),
        "font.size": row.font_pt,
        "savefig.dpi": row.dpi,
    }
    return mpl.rc_context(_SETTINGS | sized)
