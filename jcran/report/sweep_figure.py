"""The figure of a multirun: one swept key on the axis, and a panel for each value of the others."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from jcran.report import curves, layout, marks
from jcran.report.looks import Looks, capitalised, in_panels
from jcran.report.measures import Measure, panels_for
from jcran.schemes.scheme import SCHEME_KEYS

_UNITS = {
    "dbm_per_hz": "dBm/Hz",
    "db_per_decade": "dB/decade",
    "dbm": "dBm",
    "dbi": "dBi",
    "db": "dB",
    "mhz": "MHz",
    "mbps": "Mbps",
    "m": "m",
    "deg": "°",
    "gb": "GB",
    "percent": "%",
    "wavelengths": "wavelengths",
    "spacings": "site spacings",
}
_SPELLINGS = {"bs": "BS", "snr": "SNR", "1km": "1 km", "min": "least", "max": "most"}
_WORDS = {"stations": "number of APs", "users": "number of users"}


def swept_keys(summary: pd.DataFrame) -> list[str]:
    """The columns that tell a sweep's cases apart. The last is the fronthaul that it held."""
    held = min("fronthaul_mbps", "total_fronthaul_mbps", key=lambda key: summary[key].nunique())
    return [*summary.loc[:, :"scheme"].columns[:-1], held]


def write(summary: pd.DataFrame, fields: pd.DataFrame, stem: Path) -> list[Path]:
    """The number with the most values goes on the axis. `fields` has the keys of every scheme."""
    summary = summary.reset_index(drop=True)
    keys = [key for key in swept_keys(summary) if summary[key].nunique() > 1]
    numeric = [key for key in keys if pd.api.types.is_numeric_dtype(summary[key])]
    # A swept key of the schemes shows in their looks, unless it is on the axis.
    others = [key for key in keys if key.removeprefix("swept_") not in SCHEME_KEYS]
    x = (others or numeric or ["fronthaul_mbps"])[0]
    if numeric and summary[numeric].nunique().max() >= marks.LEAST_FOR_CURVE:
        x = summary[numeric].nunique().idxmax()
    others = [key for key in others if key != x]
    summary = summary.drop_duplicates([x, *others, "scheme"])
    panels = [
        layout.Panel(
            partial(draw, rows=own, looks=looks, x=x, measure=measure),
            ", ".join(filter(None, [_title(others, values, summary), title])),
            measure,
        )
        for measure in panels_for(summary)
        for values, rows in (summary.groupby(others, sort=False) if others else [((), summary)])
        for title, looks in in_panels(fields, [x]).items()
        if len(own := rows[rows.scheme.isin(looks)])
    ]
    return layout.write(panels, stem)


def draw(axes: Axes, rows: pd.DataFrame, looks: Looks, x: str, measure: Measure) -> None:
    marks.curves_or_bars(axes, series := curves.series_by_label(rows, looks, x, measure))
    words, unit = in_words(x, rows)
    axes.set(xlabel=capitalised(words) + f" ({unit})" * bool(unit), ylabel=measure.axis_label)
    if axes.lines:
        marks.tick_at(axes, rows[x])
    curves.set_title(axes, "", rows, series)


def _title(keys: Sequence[str], values: Sequence[Any], summary: pd.DataFrame) -> str:
    parts = []
    for key, value in zip(keys, values, strict=True):
        words, unit = in_words(key, summary)
        parts.append(f"{words}: {marks.as_text(value)} {unit}".strip())
    return capitalised(", ".join(parts))


def in_words(key: str, summary: pd.DataFrame) -> tuple[str, str]:
    """A config key's words and its unit."""
    if key == "fronthaul_mbps":
        return f"fronthaul {curves.per_link(summary)}", "Mbps"
    if (name := key.removeprefix("swept_").rpartition(".")[2]) in _WORDS:
        return _WORDS[name], ""
    ending = next((each for each in _UNITS if name.endswith(f"_{each}")), "")
    words = name.removesuffix(f"_{ending}").split("_")
    return " ".join(_SPELLINGS.get(word, word) for word in words), _UNITS.get(ending, "")
