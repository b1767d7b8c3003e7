"""Panels and one legend, fitted to the width that `figure_style` has set, and saved."""

import io
import itertools
import math
import textwrap
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from jcran.base.storage import replacing
from jcran.report import style

_LEAST_PANEL_INCHES, _PAGE_INCHES, _MOST_LEGEND_COLUMNS = 2.3, 8.0, 4
_STACKED_INCHES = 2.0  # the height of a panel where a page is short of room
_FORMATS: dict[str, Any] = {
    ".png": {"Software": None},
    ".pdf": {"CreationDate": None, "Creator": None},
}


class Panel(NamedTuple):
    """One axes. `title` goes above any that `draw` sets. Panels of a scale share limits."""

    draw: Callable[..., Any]  # of the axes
    title: str = ""
    y_scale: Hashable = None
    x_scale: Hashable = None


def write(panels: Sequence[Panel], stem: Path, note: str = "") -> list[Path]:
    return save(draw(panels, note), stem)


def draw(
    panels: Sequence[Panel], note: str = "", square_inches: float | None = None
) -> list[Figure]:
    """Draw the panels, as many to a row as fit, on a further figure for each page.

    With `square_inches`, they are square, and as near that size as the width allows.
    """
    width = mpl.rcParams["figure.figsize"][0]
    most = max(int(width / (square_inches or _LEAST_PANEL_INCHES)), 1)
    columns = math.ceil(len(panels) / math.ceil(len(panels) / most))
    height = width / columns if square_inches else style.height_inches(width / columns)
    each = columns * max(int(_PAGE_INCHES / (height if square_inches else _STACKED_INCHES)), 1)
    figures, drawn = [], []
    for first in range(0, len(panels), each):
        own = panels[first : first + each]
        rows = math.ceil(len(own) / columns)
        figure = Figure((width, min(rows * height, _PAGE_INCHES)), layout="constrained")
        figures.append(figure)
        FigureCanvasAgg(figure)
        for place, panel in enumerate(own, 1):
            drawn.append(axes := figure.add_subplot(rows, columns, place))
            panel.draw(axes)
            title = "\n".join(filter(None, [panel.title, axes.get_title()]))
            axes.set_title(title, linespacing=style.LINE_SPACING)
        _drop_repeated_labels(figure.axes, columns)
        if note:
            figure.suptitle(note)
    _share_limits([axes.xaxis for axes in drawn], [panel.x_scale for panel in panels])
    _share_limits([axes.yaxis for axes in drawn], [panel.y_scale for panel in panels])
    return figures


def _share_limits(every: Sequence[Axis], scales: Sequence[Hashable]) -> None:
    for scale in set(scales) - {None}:
        alike = [axis for axis, own in zip(every, scales, strict=True) if own == scale]
        ends = [end for axis in alike if axis.axes.has_data() for end in axis.get_view_interval()]
        for axis in alike if ends else ():
            axis.axes.set(**{f"{axis.axis_name}lim": (min(ends), max(ends))})  # type: ignore[attr-defined]


def _drop_repeated_labels(panels: Sequence[Axes], columns: int) -> None:
    x, y = [axes.get_xlabel() for axes in panels], [axes.get_ylabel() for axes in panels]
    for place, axes in enumerate(panels):
        if set(x[place::columns]) == {x[place]} and place + columns < len(panels):
            axes.set_xlabel("")
        if place % columns and y[place - 1] == y[place]:
            axes.set_ylabel("")


def save(
    figures: Sequence[Figure], stem: Path, fitted: Callable[[Figure], None] | None = None
) -> list[Path]:
    """Save as PNG and PDF. `fitted` is called on each figure once its layout is final."""
    paths = []
    for number in itertools.count(1):
        name = stem.name + f"_part{number}" * (number > 1)
        files = [stem.with_name(name + suffix) for suffix in _FORMATS]
        if number > len(figures):  # Another size may have needed more parts.
            if not any(path.exists() for path in files):
                break
            for path in files:
                path.unlink(missing_ok=True)
            continue
        fit(figure := figures[number - 1])
        if fitted is not None:
            fitted(figure)
        figure.set_layout_engine("none")
        for path in files:
            # In memory first: Matplotlib hides a PDF's failed write behind an error of zlib's.
            drawn = io.BytesIO()
            figure.savefig(drawn, format=path.suffix[1:], metadata=_FORMATS[path.suffix])
            with replacing(path) as scratch:
                scratch.write_bytes(drawn.getvalue())
        paths += files
    return paths


def fit(figure: Figure) -> None:
    """Add one legend below the panels, make room for it, and wrap any text that is too long."""
    room = 0.97 * figure.bbox.width
    if (legend := _legend(figure, room)) is not None:
        figure.set_figheight(
            figure.get_figheight() + legend.get_window_extent().height / figure.dpi
        )
    for text in figure.texts:
        wrap(text, room)
    engine, given = figure.get_layout_engine(), dict[Text, str]()
    assert engine is not None
    engine.execute(figure)
    for _ in range(2):  # A further line of one text leaves less room for the others.
        changed = False
        for axes in figure.axes:
            lengths = axes.bbox.width, axes.bbox.width, axes.bbox.height
            texts = axes.title, axes.xaxis.label, axes.yaxis.label
            for text, length in zip(texts, lengths, strict=True):
                before = text.get_text()
                text.set_text(given.setdefault(text, before))
                wrap(text, max(length, figure.dpi) + 0.1 * figure.dpi)
                changed |= text.get_text() != before
        if not changed:
            return
        engine.execute(figure)


def legend_below(axes: Axes) -> None:
    """Make the figure taller, for a legend of its only axes. `Axes.legend` can replace that."""
    figure = cast(Figure, axes.figure)
    under_label = ScaledTranslation(
        0, -3.2 * mpl.rcParams["font.size"] / 72, figure.dpi_scale_trans
    )
    place = blended_transform_factory(figure.transFigure, axes.transAxes) + under_label
    legend = axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=place, frameon=False
    )
    wrap_legend(legend, 0.9 * figure.bbox.width)
    wrap(axes.title, axes.bbox.width)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def _legend(figure: Figure, room: float) -> Legend | None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return None
    for columns in range(min(len(entries), _MOST_LEGEND_COLUMNS), 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
        rows = math.ceil(len(entries) / columns)
        if columns == 1:
            wrap_legend(legend, room)
        elif legend.get_window_extent().width > room or rows * (columns - 1) >= len(entries):
            legend.remove()
            continue
        break
    return legend


def wrap_legend(legend: Legend, room: float) -> None:
    """Wrap the labels of a legend of one column, to `room` pixels."""
    widest = max(text.get_window_extent().width for text in legend.texts)
    room -= legend.get_window_extent().width - widest
    for text in legend.texts:
        wrap(text, room)


def wrap(text: Text, room: float) -> None:
    """Break its lines to `room` pixels."""
    text.set_linespacing(style.LINE_SPACING)
    letters = max(map(len, lines := text.get_text().split("\n")))
    while letters > 8:
        box = text.get_window_extent()
        if (box.height if text.get_rotation() == 90 else box.width) <= room:
            break
        letters -= 1 + letters // 40
        text.set_text("\n".join(textwrap.fill(line, letters) for line in lines))
