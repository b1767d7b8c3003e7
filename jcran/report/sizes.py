"""The sizes that figures can be made for."""

from dataclasses import dataclass

from jcran.base.choices import Choice, Table

LEAST_FONT_PT = 8
# Both come with Matplotlib. STIX matches the Times of IEEE's pages.
_SANS, _SERIF = ("DejaVu Sans",), ("STIXGeneral", "DejaVu Sans")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FigureSize(Choice):
    """The width and the type of a figure. `dpi` is that of a PNG."""

    width_inches: float
    font_pt: float = LEAST_FONT_PT
    fonts: tuple[str, ...] = _SERIF
    dpi: int = 300


SCREEN = FigureSize(
    name="screen",
    summary="7.5 inches wide, with text of 9 pt.",
    width_inches=7.5,
    font_pt=9,
    fonts=_SANS,
    dpi=150,
)
FIGURE_SIZES = Table(
    "figure_size",
    SCREEN,
    FigureSize(
        name="ieee_column",
        summary="One column of an IEEE journal: 3.5 inches wide, with text of 8 pt.",
        width_inches=3.5,
    ),
    FigureSize(
        name="ieee_page",
        summary="Both columns: 7.16 inches wide, with text of 8 pt.",
        width_inches=7.16,
    ),
)
