"""The words, colour and marker of each choice in a figure or a table.

No two choices share a colour, and those of one key lie far apart. Their markers differ too, for
print in grey and for readers with colour blindness. A key's default has no colour of its own.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from jcran.report import colours


class Appearance(NamedTuple):
    """How a choice is drawn.

    In a legend, `of_bound` tells its upper bound from the others, and a method's `operation` is
    named where another kind is beside it.
    """

    label: str
    colour: str | None = None
    marker: str = "o"
    dashed: bool = False
    of_bound: str = ""
    operation: str = ""


_centralised = partial(Appearance, operation="centralised")
_distributed = partial(Appearance, operation="distributed")
UNCHECKED = " (unchecked)"  # ends the name of rates that jcran did not compute

APPEARANCES = {
    "method": {
        "sca": _centralised("joint"),
        "sca_plain": _centralised("joint by plain SCA", "#882255", "v"),
        "separate": _centralised("separate", "#DB8F00", "^"),
        "lbfgs": _centralised("joint by L-BFGS", "#8A8A22", "D"),
        "baseline": Appearance("baseline", "#000000", "x"),
        "fixed_power": _centralised("fixed powers", "#1B9E9E", "s"),
        "p_mmse": _centralised("P-MMSE", "#5F6FD8", "P"),
        "l_mmse": _distributed("L-MMSE", "#CC3311", "^"),
        "lp_mmse": _distributed("LP-MMSE", "#E69500", "v"),
        "mr": _distributed("MR", "#9B3FA8", "D"),
        "rzf": Appearance("RZF", "#2F8F6B", "s"),
        "small_cells": Appearance("small cells", "#2B2B2B", "x"),
    },
    "compression": {
        "single_user": Appearance("single-user"),
        "wyner_ziv": Appearance("Wyner-Ziv", "#C43F00", "s"),
        "wyner_ziv_pooled": Appearance("pooled Wyner-Ziv (not achievable)", "#008A63", "D"),
        "independent": Appearance("independent"),
        "multivariate": Appearance("multivariate", "#C7500B", "P"),
    },
    "receiver": {"sic": Appearance("SIC"), "mmse": Appearance("linear", dashed=True)},
    "utility": {
        "sum": Appearance("sum rate"),
        "log": Appearance("geometric mean", "#0092A8", "s"),
        "min": Appearance("minimum rate", "#D01C7F", "v"),
    },
    "clustering": {
        "none": Appearance("no clusters"),
        "disjoint": Appearance("disjoint", "#54382A", "^"),
        "disjoint_network": Appearance("disjoint, network-wide design", "#14847B", "D"),
        "user_centric": Appearance("user-centric", "#8E2A8B", "s"),
        "dcc": Appearance("DCC", "#332288", "v"),
    },
    "split": {
        "given": Appearance("given split"),
        "equal": Appearance("equal split", "#5B6B8C", "v", of_bound=", equal split"),
        "fixed": Appearance("fixed optimised split", "#E07B00", "D", of_bound=", fixed split"),
        "adaptive": Appearance(
            "split adapted to each drop", "#7A0F3D", "s", of_bound=", any split"
        ),
    },
    "csi": {
        "estimated": Appearance("estimated channels"),
        "ignore_error": Appearance("error ignored", "#D6455D", "s"),
        "perfect": Appearance("perfect knowledge", "#4F7A12", "D", of_bound=", perfect knowledge"),
    },
    "quantizer": {
        "ideal": Appearance("ideal"),
        "entropy_coded": Appearance("entropy-coded", "#5A9E1B", "D"),
        "lloyd_max": Appearance("Lloyd-Max", "#B2182B", "s"),
        "uniform": Appearance("uniform", "#D9A400", "^"),
        "bfp": Appearance("block floating point", "#404040", "x"),
    },
    "transform": {
        "designed": Appearance(""),
        "per_antenna": Appearance("on each antenna", "#8856C9", "v"),
    },
    "limits": {
        "band": Appearance("shared across the band"),
        "per_subband": Appearance("each subband alone", "#A6611A", "x", of_bound=", each subband"),
        "long_term": Appearance("long-term limits", "#5E4FA2", "D", of_bound=", long-term limits"),
    },
    "lsfd": {
        "optimal": Appearance("optimal LSFD"),
        "nearly_optimal": Appearance("nearly optimal LSFD", "#3C8D40", "s"),
        "none": Appearance("no LSFD", "#9C2F2F", "x"),
    },
    "link": {"uplink": Appearance("uplink"), "downlink": Appearance("downlink", "#7B5A12", "v")},
    "power_control": {
        "full": Appearance("full power"),
        "fractional": Appearance("fractional power control", "#B8560F", "P"),
    },
}


def appearance(key: str, name: str, beside: Iterable[str] = ()) -> Appearance:
    """A choice's label, colour and marker. A user's own method is only a name, never imported.

    A name without an entry is its own label, and is coloured by its place among those `beside` it.
    """
    if name in (known := APPEARANCES[key]):
        return known[name]
    place = [each for each in dict.fromkeys([*beside, name]) if each not in known].index(name)
    colour = colours.OF_OWN_METHODS[place % len(colours.OF_OWN_METHODS)]
    return Appearance(name.lstrip("_"), colour, "*")
