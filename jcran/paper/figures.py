"""The ten result figures of Zhou and Yu (2016) and one of ours, and the cases that each needs."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jcran.methods import baseline
from jcran.schemes.scheme import Scheme

SINGLE, MULTI = "single_cluster", "multi_cluster"
SEARCH, TIME_SHARED = "search", "time_shared"  # on the single cluster's drops
CLUSTERINGS = ("disjoint", "disjoint_network", "user_centric")
RECEIVERS = ("mmse", "sic")
_CDF_MBPS = (120.0, 320.0)
CLUSTER_MBPS = (120.0, 240.0, 360.0)  # of Fig. 11, and of every claim about clusters
TARGET_FIGURE, TARGET_MBPS = 10, 110.0  # the cell rate whose fronthaul the paper reads off it


class Algorithm(NamedTuple):
    """A way to seek proportional fairness in the single cluster. Each is a study."""

    study: str
    label: str
    utility: str = Scheme.utility

    def applied_to(self, scheme: Scheme) -> Scheme:
        return dataclasses.replace(scheme, utility=self.utility)


ALGORITHMS = (
    Algorithm(SINGLE, "The paper's algorithm"),
    Algorithm(SEARCH, "Search in each slot"),
    Algorithm(TIME_SHARED, "Search and time sharing", "log"),
)


class PaperFigure(NamedTuple):
    """A figure of the paper. `x_axis` is user rate (a CDF), fronthaul, cluster size or scheme.

    The schemes of `study` are run again under each of `reruns`. With `paired`, their curves nearly
    coincide, so their gains are drawn too.
    """

    study: str
    x_axis: Literal["user_rate", "fronthaul", "cluster_size", "scheme"]
    schemes: list[Scheme]
    fronthaul_mbps: Sequence[float]
    reruns: Sequence[Algorithm] = ()
    paired: bool = False

    @property
    def schemes_by_study(self) -> dict[str, list[Scheme]]:
        again = {each.study: list(map(each.applied_to, self.schemes)) for each in self.reruns}
        return {self.study: self.schemes} | again


def clustered(clustering: str, size: int) -> Scheme:
    return Scheme(receiver="mmse", clustering=clustering, cluster_size=size)


TARGET_SCHEMES = clustered("disjoint", 6), clustered("user_centric", 6)


def plan_figures(
    single_mbps: Sequence[float],
    multi_mbps: Sequence[float],
    sizes: Sequence[int],
    search_mbps: Sequence[float],
) -> dict[int, PaperFigure]:
    """The arguments are the x axes of Figs. 4 and 7, of 10 and of 11, and the rows of Fig. 12."""
    designs = [
        Scheme(method, receiver=r)
        for method in (baseline.IN_OWN_CELLS, "separate", "sca")
        for r in RECEIVERS
    ]
    cooperative = [scheme for scheme in designs if scheme.method_row.cooperative]
    codings = [
        Scheme("sca", c, r)
        for c in ("single_user", "wyner_ziv", "wyner_ziv_pooled")
        for r in RECEIVERS
    ]
    pairs = [clustered(clustering, size) for size in (2, 6) for clustering in CLUSTERINGS]
    every_size = [clustered(clustering, size) for size in sizes for clustering in CLUSTERINGS]
    return {
        2: PaperFigure(SINGLE, "user_rate", designs, [120.0]),
        3: PaperFigure(SINGLE, "user_rate", designs, [320.0]),
        4: PaperFigure(SINGLE, "fronthaul", designs, single_mbps),
        5: PaperFigure(SINGLE, "user_rate", codings, [120.0], paired=True),
        6: PaperFigure(SINGLE, "user_rate", codings, [320.0], paired=True),
        7: PaperFigure(SINGLE, "fronthaul", codings, single_mbps, paired=True),
        8: PaperFigure(MULTI, "user_rate", pairs, [120.0]),
        9: PaperFigure(MULTI, "user_rate", pairs, [360.0]),
        10: PaperFigure(MULTI, "fronthaul", pairs, multi_mbps),
        11: PaperFigure(MULTI, "cluster_size", every_size, CLUSTER_MBPS),
        12: PaperFigure(SINGLE, "scheme", cooperative, search_mbps, ALGORITHMS[1:]),
    }


def for_claims(figure: PaperFigure) -> PaperFigure:
    """The figure with only the cases that some claim is about."""
    schemes = [
        s
        for s in figure.schemes
        if s.compression_row.achievable and s.clustering != "disjoint_network"
    ]
    if figure.x_axis != "fronthaul":
        return figure._replace(schemes=schemes)
    schemes = [scheme for scheme in schemes if scheme in TARGET_SCHEMES]
    return figure._replace(schemes=schemes, fronthaul_mbps=CLUSTER_MBPS)


def cases_needed(wanted: dict[int, PaperFigure], study: str) -> dict[Scheme, tuple[float, ...]]:
    """The cases to run, each once, however many figures show it."""
    cases: dict[Scheme, set[float]] = {}
    for figure in wanted.values():
        for scheme in figure.schemes_by_study.get(study, ()):
            # The pooled form is the slowest, and its curves would hide those of Wyner-Ziv.
            sparse = figure.x_axis == "fronthaul" and not scheme.compression_row.achievable
            cases.setdefault(scheme, set()).update(_CDF_MBPS if sparse else figure.fronthaul_mbps)
    return {scheme: tuple(sorted(capacities)) for scheme, capacities in cases.items()}
