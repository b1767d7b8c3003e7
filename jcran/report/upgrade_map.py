"""A map of a plan of upgrades, on which every upgraded link is named."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from jcran.report import colours, layout
from jcran.report.network_map import BOX, can_write, in_metres, points, shortened
from jcran.report.sizes import LEAST_FONT_PT

_INCHES = 7.5
# In points from a link, the nearest first.
_PLACES = [
    reach * np.array(way)
    for reach in (1, 2, 3.2)
    for way in ((0, 17), (0, -17), (38, 0), (-38, 0), (30, 17), (-30, 17), (30, -17), (-30, -17))
]


def draw(results: xr.Dataset, links: pd.DataFrame, steps: pd.DataFrame, stem: Path) -> list[Path]:
    outages = steps.outage_percent.iloc[[0, -1]]
    title = "Outage: {:.1f} % today, and {:.1f} % after the upgrades".format(*outages)
    panel = layout.Panel(partial(_draw, results=results, links=links, steps=steps), title)
    return layout.save(layout.draw([panel], square_inches=_INCHES), stem, _spread_labels)


def _draw(axes: Axes, results: xr.Dataset, links: pd.DataFrame, steps: pd.DataFrame) -> None:
    masts, centres, users = (
        points(results, name) for name in ("mast_m", "cell_centre_m", "first_drop_users_m")
    )
    served = results.upgrade_rate_mbps.values[0, 0] >= results.outage_mbps.item()
    axes.scatter(users[served].real, users[served].imag, 5, "0.65", label="User (first drop)")
    axes.scatter(
        users[~served].real,
        users[~served].imag,
        14,
        "0.15",
        marker="x",
        lw=0.7,
        label="In outage today",
    )
    arms = np.stack([masts, centres])
    axes.plot(arms.real, arms.imag, color="0.3", lw=0.6, zorder=1)
    upgraded = links.planned_mbps > links.today_mbps
    for chosen, marker, colour, label in (
        (upgraded, "^", colours.UPGRADED, "Upgrade (Mbps)"),
        (~upgraded & ~links.has_room, "o", colours.BLUE, "Stays, and is full"),
        (~upgraded & links.has_room, "o", "white", "Stays, and has room"),
    ):
        if chosen.any():
            at = centres[chosen]
            axes.scatter(
                at.real,
                at.imag,
                70,
                colour,
                marker=marker,
                ec="black",
                lw=0.5,
                label=label,
                zorder=3,
            )
    look: dict[str, Any] = {
        "textcoords": "offset points",
        "ha": "center",
        "va": "center",
        "size": LEAST_FONT_PT,
    }
    look |= {"bbox": BOX, "zorder": 5, "arrowprops": {"arrowstyle": "-", "lw": 0.4, "shrinkB": 5}}
    number = dict(zip(steps.station, steps.step, strict=True))
    for link in links.sort_values("station", key=lambda each: each.map(number)).itertuples():
        at, first = centres[link.station], link.station in number
        name = shortened(link.site) if can_write(link.site) else f"link #{link.station}"
        text = f"{name}\n{link.today_mbps:,.0f}"
        text = f"{number[link.station]}. {text} to {link.planned_mbps:,.0f}" if first else text
        note = axes.annotate(
            text, (at.real, at.imag), (0, 0), weight="bold" if first else "normal", **look
        )
        note.set_in_layout(False)
    in_metres(axes)


def _spread_labels(figure: Figure) -> None:
    """Put each label where it covers least. One that is no upgrade is left out if it covers any."""
    figure.draw_without_rendering()
    (axes,) = figure.axes
    labels = axes.findobj(Annotation)
    centres = [axes.transData.transform(label.xy) for label in labels]
    taken = [Bbox([each, each]).padded(figure.dpi / 18) for each in centres]
    for label, centre in zip(labels, centres, strict=True):
        size = np.array(label.get_window_extent().size)
        boxes = [
            Bbox([at - size / 2, at + size / 2])
            for at in centre[None] + np.array(_PLACES) * figure.dpi / 72
        ]
        outside = [
            not (axes.bbox.contains(*box.p0) and axes.bbox.contains(*box.p1)) for box in boxes
        ]
        covered = [
            box.count_overlaps(taken) + 9 * out for box, out in zip(boxes, outside, strict=True)
        ]
        best = int(np.argmin(covered))
        label.set(
            position=_PLACES[best], visible=label.get_fontweight() == "bold" or not covered[best]
        )
        taken += [boxes[best].padded(2)] * label.get_visible()
