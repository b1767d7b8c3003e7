"""Warnings about a sites file that can be read, but may not mean what was intended."""

import difflib
import re
from collections.abc import Iterator

import numpy as np

from jcran.network.sites import columns
from jcran.network.sites.sites import Sites
from jcran.network.sites.spreadsheet import Sheet

_LEAST_USUAL_SPAN_M, _ONE_MAST_M = 20, 10


def about(
    name: str, sheet: Sheet, sites: Sites, unread: list[str], absent: list[str]
) -> Iterator[str]:
    """`unread` is the titles of the file's other columns, and `absent` the kinds that it lacks."""
    for key in absent:
        for title in unread:
            word = columns.words(title)
            if key in word or difflib.get_close_matches(word[: len(key)], [key], cutoff=0.75):
                yield f"the column {title} of {name} is not read. Is it the {key}?"
    if lines := [line for line, cells in sheet.rows if re.match(r"#(?!\d)", cells[0])]:
        yield f"line {lines[0]} of {name} starts with #, but is read as a site: delete it if not"
    apart_m = np.abs(sites.positions_m[:, None] - sites.positions_m[None])
    close = np.argwhere((apart_m > 0) & (apart_m < _ONE_MAST_M))
    if 0 < sites.span_m < _LEAST_USUAL_SPAN_M:
        yield f"all sites of {name} lie within {sites.span_m:.3g} m. For km, write x_km and y_km"
    elif len(close) and "azimuth" not in absent:
        first, second = close[0]
        yield (
            f"lines {sheet.rows[first].line} and {sheet.rows[second].line} of {name} are "
            f"{apart_m[first, second]:.2g} m apart, and count as two sites. Give the sectors of "
            "one site the same position"
        )
