"""What each column of a sites file means: its title, its unit, and the values that it takes."""

import dataclasses
import functools
import math
import re
import shlex
import unicodedata
from typing import NamedTuple

from jcran.network.sites import cells

NOT_READ = "none"
_METRES = dict(m=1, metres=1, meters=1, km=1e3, ft=0.3048, feet=0.3048)
_DEGREES = {"deg": 1, "degrees": 1, "°": 1, "dd": 1, "rad": 180 / math.pi}
_MBPS = {
    prefix + name: scale
    for prefix, scale in (("k", 1e-3), ("m", 1), ("g", 1e3))
    for name in ("bps", "bit/s", "b/s")
}
_IN_BYTES = re.compile(r"[kMG]B(/s|ps)|[Bb]yte")
_OF_ANTENNA = "(?:tx|bs|ant|antenna|cell|sector)*"
_OF_SITE = "(?:tx|bs|ant|antenna|cell|sector|site|station|tower|mast|gps|geo|pos|utm|wgs84)*"


@dataclasses.dataclass(frozen=True)
class Columns:
    """The title of each column in a sites file. None finds it by name, and `none` reads none."""

    x: str | None = None
    y: str | None = None
    latitude: str | None = None
    longitude: str | None = None
    azimuth: str | None = None
    height: str | None = None
    fronthaul: str | None = None
    site: str | None = None
    name: str | None = None
    antennas: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """A quantity that a column can hold.

    Attributes:
        titles: Patterns of the titles that plainly mean it, the most preferred first.
        hints: A pattern of the words in a title that may mean it.
        units: Each one's size in the first. A kind without units is text.
        sides: The compass letters for + and for -.
    """

    titles: str
    hints: str = "$^"
    units: dict[str, float] = dataclasses.field(default_factory=dict)
    limits: tuple[float, float] = (-1e8, 1e8)
    sides: str = ""

    @functools.cached_property
    def unit_pattern(self) -> str:
        return f"(?P<unit>{'|'.join(sorted(self.units, key=len, reverse=True))})"

    @functools.cached_property
    def cell_pattern(self) -> re.Pattern[str]:
        side = f"({'|'.join(self.sides)})?"
        return re.compile(rf"{side}\s*(.*?)\s*{self.unit_pattern}?\s*{side}", re.DOTALL)


KINDS = {
    "x": Kind(_OF_SITE + "(x|east|easting)", r"\bx\b|easting|rechtswert", _METRES),
    "y": Kind(_OF_SITE + "(y|north|northing)", r"\by\b|northing|hochwert", _METRES),
    "latitude": Kind(
        _OF_SITE + "(lat|latitude?|纬度|широта)",
        r"\blat|lat\b|breite|纬度",
        _DEGREES,
        (-90, 90),
        "ns",
    ),
    "longitude": Kind(
        _OF_SITE + "(lon|long|lng|longitude?|经度|долгота)",
        r"\blon|(lon|long|lng)\b|lange|经度",
        _DEGREES,
        (-180, 360),
        "ew",
    ),
    "azimuth": Kind(
        _OF_SITE + "(az|azi|azimuth|azimute?|bearing|方位角|азимут)(angle)?",
        r"\baz[iumt]|\b(az|dir)\b|azim|bearing|boresight|direction|heading|orient|richtung|方[位向]",
        _DEGREES,
        (-360, 360),
    ),
    "height": Kind(
        _OF_ANTENNA + "(height|ht|hgt|挂高)(agl)? mastheight",
        r"h[ei]+g[ht]|\b(z|h|ht|hgt|agl|alt|elev)\b|altitud|altura|elevation|hauteur|hohe|高|высота",
        _METRES,
        (0, 1e3),
    ),
    "fronthaul": Kind(
        _OF_SITE + "(fronthaul|fh)(capacity)?",
        r"ha?ul|\bfront|\bfh\b|capacit|kapazit|throughput|[kmg](bps|bit|b s)",
        _MBPS,
        (0, 1e8),
    ),
    "antennas": Kind(
        "(?:n|no|nr|num|number|of|rx|bs|cell|sector)*(antennas|antennacount|antennaports)",
        r"antennas|\btrx\b|mimo",
        {"rx": 1, "r": 1},
        (1, 1024),
    ),
    "site": Kind("(site|station|enodeb|enb|gnb)(id|code|no|nr) site sitename 站名|基站名称"),
    "name": Kind("name site sitename siteid 站名|基站名称 id"),
}


class Column(NamedTuple):
    """A column that was matched to a key. `unit` is the one that its title states, if any."""

    place: int
    title: str
    kind: Kind
    unit: str | None

    def split(self, cell: str) -> tuple[str, float]:
        """A cell's digits, and the factor for its unit and for any compass letter."""
        if isinstance(cell, cells.StoredNumber) or not (
            parts := self.kind.cell_pattern.fullmatch(cell.casefold())
        ):
            return cell, self.kind.units.get(self.unit or "", 1)
        before, digits, unit, after = parts.groups("")
        if self.kind is KINDS["antennas"]:  # of 4T8R, the 8 that receive
            digits = re.sub(r"^\d+\s*t\s*", "", digits) if unit else digits
        if (before and after) or ((before or after) and digits[:1] in "-\N{MINUS SIGN}"):
            return cell, 1
        sign = -1 if self.kind.sides and before + after == self.kind.sides[1] else 1
        return digits, sign * self.kind.units.get(unit or self.unit or "", 1)

    def number(self, cell: str, mark: str | None) -> float:
        """A cell's value in the kind's first unit, or NaN if blank. `mark` is the decimal mark."""
        if cells.is_blank(cell) or (self.kind is KINDS["azimuth"] and cell.casefold() == "omni"):
            return math.nan
        (digits, factor), (least, most) = self.split(cell), self.kind.limits
        values = {".": float(cell)} if type(cell) is cells.StoredNumber else cells.readings(digits)
        if not values and self.kind.sides and (angle := cells.sexagesimal_deg(digits)) is not None:
            values = {".": angle}
        if not values or _IN_BYTES.search(cell):
            raise ValueError(
                "is not a number" + " or an angle like 47°18'3.6\"N" * bool(self.kind.sides)
            )
        if self.kind.units is not _DEGREES and mark in values:  # no angle has thousands
            values = {mark: values[mark]}
        fitting = sorted({value for value in values.values() if least <= factor * value <= most})
        if not fitting:
            raise ValueError(f"must be from {least:g} to {most:g} {next(iter(self.kind.units))}")
        if len(fitting) > 1:
            raise ValueError(
                f"could be {fitting[0]:g} or {fitting[1]:g}. Write it with no mark between the "
                "thousands, or with a fourth decimal"
            )
        return factor * fitting[0]


def words(title: str) -> list[str]:
    """A title's words, in lower case and without accents. `TxHeight(m)` has three."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", title))
    return re.findall(r"(?:[^\W_]|/)+|°", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def joined(title: str) -> str:
    return "".join(words(title))


def may_be(key: str, title: str) -> bool:
    return bool(re.search(KINDS[key].hints, " ".join(words(title)).replace("/", " ")))


def matches(key: str, header: list[str], named: Columns) -> list[Column]:
    """The columns that the user named as this kind, or else those that plainly are."""
    kind, given = KINDS[key], getattr(named, key)
    patterns = [
        re.compile(rf"(?:{each})(?:wgs84|decimal|dms)?{kind.unit_pattern}?")
        for each in kind.titles.split()
    ]
    for pattern in patterns if given is None else patterns[:1] * (given.casefold() != NOT_READ):
        found = []
        for place, title in enumerate(header):
            plain = pattern.fullmatch(joined(title))
            if plain if given is None else joined(title) == joined(given):
                unit = plain or re.search(rf"(?<![a-z]){kind.unit_pattern}\W*$", title.casefold())
                found.append(Column(place, title, kind, unit and unit["unit"]))
        if found:
            return found
    return []


def choose(
    keys: list[str], header: list[str], named: Columns, numeric: list[str]
) -> dict[str, Column]:
    """Match columns to keys. Stop at a title in `numeric` that could also be a key's."""
    found = {key: matches(key, header, named) for key in keys}
    used, doubts = {key: each[0] for key, each in found.items() if each}, []
    unread = [title for title in numeric if title not in [each.title for each in used.values()]]
    for key, each in found.items():
        if (given := getattr(named, key)) is not None and not each and given.casefold() != NOT_READ:
            doubts.append(f"scenario.columns.{key} is {given}, but no column has that title")
        elif len(each) > 1 and KINDS[key].units:
            both = f"{each[0].title} and {each[1].title}"
            doubts.append(
                f"{both} may both be the {key}: set {setting(key, each[0].title)}, or the other"
            )
        elif each and KINDS[key].units and _IN_BYTES.search(each[0].title):
            doubts.append(f"{each[0].title} may be in bytes: write it in Mbps")
        elif not each and given is None and (like := [t for t in unread if may_be(key, t)]):
            doubts.append(
                f"{' or '.join(like)} may be the {key}: set {setting(key, like[0])} to read it, "
                f"or {setting(key, NOT_READ)}"
            )
    if doubts:
        raise ValueError("; ".join(doubts))
    return used


def setting(key: str, title: str) -> str:
    """What to type in a shell. A title matches without its commas, which Hydra would split at."""
    return f"scenario.columns.{key}={shlex.quote(' '.join(title.replace(',', ' ').split()))}"
