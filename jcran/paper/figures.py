"""The ten result figures of Zhou and Yu (2016), and the cases that each one needs."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from jcran.schemes.scheme import Scheme

SINGLE, MULTI = "single_cluster", "multi_cluster"
CLUSTERINGS = ("disjoint", "disjoint_network", "user_centric")
RECEIVERS = ("mmse", "sic")


class PaperFigure(NamedTuple):
    """`x_axis` is the user rate (a CDF), the fronthaul or the cluster size."""

    study: str
    x_axis: Literal["user_rate", "fronthaul", "cluster_size"]
    schemes: list[Scheme]
    fronthaul_mbps: Sequence[float]


def clustered(clustering: str, size: int) -> Scheme:
    return Scheme(receiver="mmse", clustering=clustering, cluster_size=size)


def plan_figures(
    single_mbps: Sequence[float], multi_mbps: Sequence[float], sizes: Sequence[int]
) -> dict[int, PaperFigure]:
    """The arguments are the x axes of Figs. 4 and 7, of Fig. 10, and of Fig. 11."""
    designs = [
        Scheme(method, receiver=r) for method in ("baseline", "separate", "sca") for r in RECEIVERS
    ]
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
        5: PaperFigure(SINGLE, "user_rate", codings, [120.0]),
        6: PaperFigure(SINGLE, "user_rate", codings, [320.0]),
        7: PaperFigure(SINGLE, "fronthaul", codings, single_mbps),
        8: PaperFigure(MULTI, "user_rate", pairs, [120.0]),
        9: PaperFigure(MULTI, "user_rate", pairs, [360.0]),
        10: PaperFigure(MULTI, "fronthaul", pairs, multi_mbps),
        11: PaperFigure(MULTI, "cluster_size", every_size, [120.0, 240.0, 360.0]),
    }


def for_claims(figure: PaperFigure) -> PaperFigure:
    """Only the figure's cases that some claim is about."""
    schemes = [
        s
        for s in figure.schemes
        if s.compression_row.achievable and s.clustering != "disjoint_network"
    ]
    if figure.x_axis != "fronthaul":
        return figure._replace(schemes=schemes)
    return figure._replace(schemes=[scheme for scheme in schemes if scheme.cluster_size == 6])


def cases_needed(wanted: dict[int, PaperFigure], study: str) -> dict[Scheme, tuple[float, ...]]:
    """Each case once, however many figures show it."""
    cases: dict[Scheme, set[float]] = {}
    for figure in wanted.values():
        for scheme in figure.schemes if figure.study == study else ():
            cases.setdefault(scheme, set()).update(figure.fronthaul_mbps)
    return {scheme: tuple(sorted(capacities)) for scheme, capacities in cases.items()}
