"""The statements of the paper's simulation section, each turned into a number and a verdict.

A claim has a range of values that bear it out. It `agrees` if the measured 95 % interval lies
inside that range, `differs` if it lies outside, and is `unclear` otherwise.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from jcran.paper.figures import CLUSTER_MBPS, MULTI, RECEIVERS, SINGLE, TARGET_MBPS, clustered
from jcran.report import needed
from jcran.report.measures import ByDrop
from jcran.report.statistics import Interval, jackknife, percent_gain, ratio
from jcran.report.stored import Case, capacities_run, read_case
from jcran.schemes.scheme import Scheme

NEGLIGIBLE_PERCENT, CLOSE_PERCENT, SIGNIFICANT_PERCENT, VERY_LARGE_PERCENT = 2, 5, 10, 20
NUMERIC_TOLERANCE = 0.15


class Drops(NamedTuple):
    """A selection of a study's drops. Asking for a case that was not run raises KeyError."""

    cases: dict[tuple[str, float], Case]
    needed_by_drop_mbps: dict[str, ByDrop]
    kept: Bool[np.ndarray, " drops"]

    def cell(self, scheme: Scheme, mbps: float) -> float:
        return float(self.cases[scheme.name, mbps].cell_rate_mbps[self.kept].mean())

    def user(self, scheme: Scheme, mbps: float, percentile: float = 50) -> float:
        return float(np.percentile(self.cases[scheme.name, mbps].rate_mbps[self.kept], percentile))

    def needed(self, scheme: Scheme) -> float:
        """The fronthaul for the target, to first order in the choice of drops."""
        return float(self.needed_by_drop_mbps[scheme.name][self.kept].mean())


class Claim(NamedTuple):
    """A statement of the paper. With `searched`, it is about the fronthaul that a scheme needs."""

    text: str
    paper: str
    low: float
    high: float
    measure: Callable[[Drops], float]
    searched: Scheme | None = None


def _above(text: str, least: float, measure: Callable[[Drops], float]) -> Claim:
    return Claim(f"{text}; agrees if above {least}", f"> {least}", least, math.inf, measure)


def _below(text: str, most: float, measure: Callable[[Drops], float]) -> Claim:
    return Claim(f"{text}; agrees if below {most}", f"< {most}", -math.inf, most, measure)


def _near(text: str, value: float, measure: Callable[[Drops], float]) -> Claim:
    low, high = value * (1 - NUMERIC_TOLERANCE), value * (1 + NUMERIC_TOLERANCE)
    return Claim(f"{text}; agrees if {low:.3g} to {high:.3g}", f"{value:g}", low, high, measure)


def _cell_gain(new: Scheme, old: Scheme, mbps: float) -> Callable[[Drops], float]:
    return lambda drops: percent_gain(drops.cell(new, mbps), drops.cell(old, mbps))


def _user_gain(
    new: Scheme, old: Scheme, mbps: float, percentile: float = 50
) -> Callable[[Drops], float]:
    return lambda drops: percent_gain(
        drops.user(new, mbps, percentile), drops.user(old, mbps, percentile)
    )


def _minus(
    first: Callable[[Drops], float], second: Callable[[Drops], float]
) -> Callable[[Drops], float]:
    return lambda drops: first(drops) - second(drops)


def _single_cluster_claims() -> Iterator[Claim]:
    linear, sic = Scheme(receiver="mmse"), Scheme(receiver="sic")
    for receiver, words in zip(RECEIVERS, ("linear", "SIC"), strict=True):
        joint, separate, baseline = (
            Scheme(m, receiver=receiver) for m in ("sca", "separate", "baseline")
        )
        coded = Scheme("sca", "wyner_ziv", receiver)
        for name, scheme in (("Joint", joint), ("Separate", separate)):
            for mbps in (120, 320):
                text = f"{name} design clearly beats the baseline ({words}, {mbps} Mbps)"
                text += ": % gain in cell rate"
                yield _above(text, SIGNIFICANT_PERCENT, _cell_gain(scheme, baseline, mbps))
        gaps = [_cell_gain(joint, separate, mbps) for mbps in (120, 320)]
        text = f"The joint-separate gap shrinks with fronthaul ({words})"
        text += ": % gap in cell rate at 120 less that at 320 Mbps"
        yield _above(text, 0, _minus(*gaps))
        yield _below(
            f"Separate design is nearly optimal at 320 Mbps ({words}): % gap",
            CLOSE_PERCENT,
            gaps[1],
        )
        medians = [_user_gain(joint, separate, mbps) for mbps in (120, 320)]
        text = f"That gap shrinks for the median user ({words}): % gap at 120 less that at 320 Mbps"
        yield _above(text, 0, _minus(*medians))
        gains = [_cell_gain(coded, joint, mbps) for mbps in (120, 320)]
        yield _above(f"Wyner-Ziv helps at 120 Mbps ({words}): % gain in cell rate", 0, gains[0])
        yield _above(
            f"Wyner-Ziv still leads at 320 Mbps ({words}): % gain in cell rate", 0, gains[1]
        )
        yield _below(
            f"Wyner-Ziv hardly helps at 320 Mbps ({words}): % gain in cell rate",
            NEGLIGIBLE_PERCENT,
            gains[1],
        )
    for mbps, least in ((120, SIGNIFICANT_PERCENT), (320, VERY_LARGE_PERCENT)):
        gain = _cell_gain(sic, linear, mbps)
        yield _above(
            f"SIC clearly beats the linear receiver ({mbps} Mbps): % gain in cell rate", least, gain
        )
        text = f"SIC helps weak users most ({mbps} Mbps)"
        text += ": % gain at the 10th percentile less that at the 90th"
        yield _above(
            text, 0, _minus(_user_gain(sic, linear, mbps, 10), _user_gain(sic, linear, mbps, 90))
        )
        text = f"SIC gains more than Wyner-Ziv ({mbps} Mbps)"
        text += ": difference of their % gains over linear single-user"
        yield _above(
            text, 0, _minus(gain, _cell_gain(Scheme("sca", "wyner_ziv", "mmse"), linear, mbps))
        )


def _multi_cluster_claims(sizes: list[int]) -> Iterator[Claim]:
    apart = {size: clustered("disjoint", size) for size in {2, 6, *sizes}}
    centric = {size: clustered("user_centric", size) for size in apart}
    sizes, levels = sorted(apart), CLUSTER_MBPS
    for mbps in (120, 360):
        for size in (2, 6):
            text = f"User-centric clearly beats disjoint (size {size}, {mbps} Mbps)"
            text += ": % gain in median rate"
            yield _above(text, SIGNIFICANT_PERCENT, _user_gain(centric[size], apart[size], mbps))
    lead = [_user_gain(centric[6], apart[6], mbps) for mbps in (360, 120)]
    yield _above(
        "That gap grows with fronthaul (size 6): % gain at 360 less that at 120 Mbps",
        0,
        _minus(*lead),
    )
    grown, replaced = _user_gain(apart[6], apart[2], 360), _user_gain(centric[6], apart[2], 360)
    yield _near("Disjoint size 2 to 6 raises the median (360 Mbps): % gain", 60, grown)
    yield _near(
        "User-centric size 6 doubles that gain: ratio of the gains",
        2,
        lambda d: ratio(replaced(d), grown(d)),
    )
    for name, scheme, paper_mbps in (
        ("disjoint", apart[6], 360),
        ("user-centric", centric[6], 220),
    ):
        text = f"Fronthaul for {TARGET_MBPS:g} Mbps a cell ({name}, size 6): Mbps"
        yield _near(text, paper_mbps, partial(Drops.needed, scheme=scheme))._replace(
            searched=scheme
        )
    text = "Disjoint needs over 60 % more fronthaul for that: % more"
    yield _above(text, 60, lambda d: percent_gain(d.needed(apart[6]), d.needed(centric[6])))

    def by_size(family: dict[int, Scheme]) -> Callable[[Drops], float]:
        return lambda d: float(
            np.diff([[d.cell(family[s], mbps) for s in sizes] for mbps in levels]).min()
        )

    def by_fronthaul(family: dict[int, Scheme]) -> Callable[[Drops], float]:
        return lambda d: float(
            np.diff([[d.cell(family[s], mbps) for mbps in levels] for s in sizes]).min()
        )

    for name, family in (("disjoint", apart), ("user-centric", centric)):
        yield _above(
            f"Cell rate grows with cluster size ({name}): smallest step in Mbps", 0, by_size(family)
        )
        yield _above(
            f"Cell rate grows with fronthaul ({name}): smallest step in Mbps",
            0,
            by_fronthaul(family),
        )

    def ahead(size: int, mbps: float, against_mbps: float) -> Callable[[Drops], float]:
        return lambda d: d.cell(centric[size], mbps) - d.cell(apart[size], against_mbps)

    leads = [ahead(size, mbps, mbps) for size in sizes if size > 1 for mbps in levels]
    yield _above(
        "User-centric always beats disjoint: smallest lead in Mbps a cell",
        0,
        lambda d: min(f(d) for f in leads),
    )
    yield _above(
        "User-centric at 240 beats disjoint at 360 (size 6): Mbps a cell", 0, ahead(6, 240, 360)
    )
    text = f"That lead grows with cluster size: Mbps a cell at size {sizes[-1]} less that at size 2"
    yield _above(text, 0, _minus(ahead(sizes[-1], 240, 360), ahead(2, 240, 360)))


def verdict(measured: Interval, low: float, high: float) -> str:
    if math.isfinite(measured.value) and low < measured.low and measured.high < high:
        return "agrees"
    return "differs" if measured.high < low or measured.low > high else "unclear"


def compare(studies: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Judge every claim whose cases were run. A failed drop leaves its claims unclear."""
    rows = []
    for name, results in studies.items():
        schemes, sizes = results.scheme.values.tolist(), results.cluster_size.values.tolist()
        claims = {SINGLE: _single_cluster_claims(), MULTI: _multi_cluster_claims(sizes)}
        cases = {
            (s, mbps): read_case(results, s, mbps)
            for s in schemes
            for mbps in capacities_run(results, s)
        }
        for claim in claims.get(name, ()):
            try:
                measured = _measure(claim, cases, results)
            except KeyError:
                continue
            rows.append(
                (claim.text, claim.paper, *measured, verdict(measured, claim.low, claim.high))
            )
    return pd.DataFrame(rows, columns=["claim", "paper", "measured", "low", "high", "verdict"])


def _measure(claim: Claim, cases: dict[tuple[str, float], Case], results: xr.Dataset) -> Interval:
    by_drop = {}
    if needed.searched(results):
        by_drop = dict(zip(results.scheme.values, results.needed_by_drop_mbps.values, strict=True))
    measured = jackknife(
        lambda kept: claim.measure(Drops(cases, by_drop, kept)), results.realisation.values
    )
    if claim.searched is None or math.isnan(measured.value):
        return measured
    return needed.needed_mbps(results, claim.searched.name)
