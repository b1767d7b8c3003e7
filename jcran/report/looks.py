"""How each scheme is drawn and named, and which schemes share a panel.

A colour is one choice. Dashes, a lighter shade and open markers are the linear receiver. Dots are a
bound. Nothing else is dashed or dotted.
"""

import colorsys
import itertools
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex, to_rgb

from jcran.methods import METHODS
from jcran.precoding.methods import METHODS as PRECODERS
from jcran.report import colours
from jcran.report.appearance import APPEARANCES, UNCHECKED, Appearance, appearance
from jcran.schemes.scheme import SCHEME_KEYS, TABLES, Scheme

Look = dict[str, Any]  # the keywords of `Axes.plot`
Looks = dict[str, Look]  # by scheme

_MARKERS, _MOST_CURVES = "osD^vP*Xph<>", 7
# In the order of a legend's words. The last to have a look gives the colour, the first the marker.
_WORDS = "link method lsfd power_control compression clustering split csi quantizer transform "
_WORDS += "limits receiver max_dimensions utility cluster_size"
_FOR_PANELS = "cluster_size max_dimensions receiver utility csi split transform method compression "
_FOR_PANELS += "clustering quantizer limits power_control lsfd"


def fields_of(results: xr.Dataset, schemes: Sequence[str] | None = None) -> pd.DataFrame:
    """Each scheme's keys, by its name."""
    fields = pd.DataFrame({key: results[key].values for key in SCHEME_KEYS}, results.scheme.values)
    return fields if schemes is None else fields.loc[list(dict.fromkeys(schemes))]


def appearances_of(fields: pd.DataFrame, scheme: str) -> dict[str, Appearance]:
    """The label, colour and marker of each of a scheme's choices, by key."""
    return {key: appearance(key, fields.at[scheme, key], fields[key]) for key in TABLES}


def looks_of(fields: pd.DataFrame, shown: Collection[str] = ()) -> Looks:
    """Labels name only what differs, and not the keys that a title or an axis has `shown`.

    Schemes that would look alike get darker shades and other markers.
    """
    plain, curves = _plain_looks(fields, shown), dict[str, Look]()
    markers = defaultdict[tuple[str, str], list[str]](list)
    for label, look in {look["label"]: look for look in plain.values()}.items():
        taken = markers[_line(look)]
        marker = next((each for each in look["marker"] + _MARKERS if each not in taken), "o")
        colour = _shade(look["color"], 0.6 ** len(taken) - 1)
        curves[label] = look | {"color": colour, "marker": marker}
        taken.append(marker)
    return {scheme: curves[look["label"]] for scheme, look in plain.items()}


def in_panels(fields: pd.DataFrame, shown: Collection[str] = ()) -> dict[str, Looks]:
    """Split the schemes into the fewest titled panels whose curves can be told apart.

    A few curves that would each be alone in a panel share one instead.
    """
    if "link" in _varying(fields, shown):  # whose curves answer different questions
        return {
            ", ".join(filter(None, [capitalised(str(link)), title])): looks
            for link, own in fields.groupby("link", sort=False)
            for title, looks in in_panels(own, shown).items()
        }
    keys = [key for key in _FOR_PANELS.split() if key in _varying(fields, shown)]
    for count in range(len(keys) + 1):
        splits = [_split(fields, each, shown) for each in itertools.combinations(keys, count)]
        if clear := [split for split in splits if all(map(_is_clear, split.values()))]:
            fewest = min(clear, key=len)
            if not 1 < len(fewest) == len(fields) <= _MOST_CURVES:
                return fewest
            break
    return {"": looks_of(fields, shown)}


def _split(fields: pd.DataFrame, keys: Sequence[str], shown: Collection[str]) -> dict[str, Looks]:
    panels: dict[str, Looks] = {}
    # The receiver stays in the legend, since it changes how a curve looks.
    hidden = [*shown, *(key for key in keys if key != "receiver")]
    for scheme, look in _plain_looks(fields, hidden).items():
        words = _words(fields, scheme)
        title = ", ".join(filter(None, (words[key] for key in keys)))
        panels.setdefault(capitalised(title), {})[scheme] = look
    return panels


def _is_clear(looks: Looks) -> bool:
    curves = {look["label"]: _line(look) for look in looks.values()}
    return len(set(curves.values())) == len(curves) <= _MOST_CURVES


def _line(look: Look) -> tuple[str, str]:
    return look["color"], look["linestyle"]


def _varying(fields: pd.DataFrame, shown: Collection[str]) -> list[str]:
    idle = list(map(_idle_keys, fields.method, fields.link))
    return [
        key
        for key in _WORDS.split()
        if key not in shown and fields[key][[key not in each for each in idle]].nunique() > 1
    ]


def _idle_keys(method: str, link: str) -> set[str]:
    """The keys that say nothing about this method's curves, whatever values are stored."""
    if method.endswith(UNCHECKED):
        return set(SCHEME_KEYS) - {"method"}
    if TABLES["link"][link].downward:
        unused = (
            {"compression"} if method in PRECODERS and PRECODERS[method].has_white_noise else set()
        )
        return {"receiver", "lsfd", "power_control"} | unused
    if method not in METHODS or METHODS[method].maximises:
        return {"lsfd", "power_control"}
    row = METHODS[method]
    return set(Scheme(method).unused_keys()) - ({"cluster_size"} if row.cooperative else set())


def maximises(method: str) -> bool:
    """Whether it is known to choose powers and beams for the utility."""
    return method in METHODS and METHODS[method].maximises


def _plain_looks(fields: pd.DataFrame, shown: Collection[str]) -> Looks:
    varying, looks = _varying(fields, shown), {}
    compared = [key for key in varying if key != "receiver"] or _WORDS.split()
    for scheme in fields.index:
        own = appearances_of(fields, scheme)
        marked = [own[key] for key in compared if key in own and key not in shown]
        marked = [each for each in marked if each.colour] or [Appearance("")]
        colour, dashed = marked[-1].colour or colours.BLUE, own["receiver"].dashed
        looks[scheme] = {
            "color": _shade(colour, 0.3 * dashed),
            "linestyle": "--" if dashed else "-",
            "marker": marked[0].marker,
            "markerfacecolor": "white" if dashed else "auto",
            "label": label_of(fields, scheme, shown),
        }
    return looks


def label_of(fields: pd.DataFrame, scheme: str, shown: Collection[str] = ()) -> str:
    words, keys, method = _words(fields, scheme), _varying(fields, shown), fields.method[scheme]
    # The other keys' defaults do not apply to a method whose BSs do not cooperate.
    if not keys or (maximises(method) and not METHODS[method].cooperative):
        own = [k for k in keys if k == "utility" or fields.at[scheme, k] != getattr(Scheme, k)]
        keys = [key for key in _WORDS.split() if key in ("method", "receiver", *own)]
    keys = list(dict.fromkeys([*keys, "cluster_size"]))
    label = ", ".join(words[key] for key in keys if words[key] and key not in shown)
    label = label or words["quantizer" if "transform" in keys else "method"]
    is_own = method not in APPEARANCES["method"] and label.startswith(words["method"])
    return label if is_own else capitalised(label)


def _words(fields: pd.DataFrame, scheme: str) -> dict[str, str]:
    labels = {key: each.label for key, each in appearances_of(fields, scheme).items()}
    cap, size, clustering = fields.loc[scheme, ["max_dimensions", "cluster_size", "clustering"]]
    method = fields.method[scheme]
    operations = {
        each: appearance("method", each).operation
        for each in fields.method[fields.link == Scheme.link]
    }
    if (
        fields.link[scheme] == Scheme.link
        and operations[method]
        and len(set(operations.values()) - {""}) > 1
    ):
        labels["method"] = f"{operations[method]}, {labels['method']}"
    labels |= {
        "utility": ("max. " if maximises(method) else "for the ") + labels["utility"],
        "cluster_size": f"cluster size {size}" if TABLES["clustering"][clustering].sized else "",
        "max_dimensions": f"at most {cap} dimension" + "s" * int(cap > 1) if cap else "",
    }
    return labels | dict.fromkeys(_idle_keys(method, fields.link[scheme]), "")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _shade(colour: str, change: float) -> str:
    """Move a colour by that share of the way to white, or if it is negative, to black."""
    if not change:
        return colour
    hue, light, saturation = colorsys.rgb_to_hls(*to_rgb(colour))
    light += change * (1 - light if change > 0 else light)
    return to_hex(colorsys.hls_to_rgb(hue, light, saturation * (1 - abs(change))))
