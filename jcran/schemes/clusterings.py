"""The ways in which a study picks the BSs that each user is decoded from."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Bool, Int

from jcran.base.checks import Tensor
from jcran.base.choices import Choice, Table
from jcran.network import clustering
from jcran.network.drop import Drop


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Clustering(Choice):
    """
    Attributes:
        clusters: Given the drop, the BSs' groups, and the size. None if every user is decoded
            from all BSs.
        sized: It reads `cluster_size`.
        needs_pilots: It goes by who shares a pilot.
        grouped: The BSs form fixed, disjoint groups, which takes their positions.
        local: Each cluster is designed alone.
    """

    clusters: Callable[[Drop, Int[Tensor, " L"], int], Bool[Tensor, "K L"] | None] | None
    sized: bool = True
    needs_pilots: bool = False
    grouped: bool = False
    local: bool = False


_DISJOINT = Clustering(
    name="disjoint",
    summary="Compact groups of BSs, each designed alone.",
    clusters=lambda drop, groups, size: clustering.disjoint(groups, drop.serving),
    grouped=True,
    local=True,
)
CLUSTERINGS = Table(
    "clustering",
    Clustering(
        name="none",
        summary="Every user is decoded from all BSs.",
        clusters=None,
        sized=False,
    ),
    _DISJOINT,
    dataclasses.replace(
        _DISJOINT,
        name="disjoint_network",
        summary="The same groups, designed together.",
        local=False,
    ),
    Clustering(
        name="user_centric",
        summary="Each user is decoded from its own closest BSs.",
        clusters=lambda drop, groups, size: clustering.user_centric(drop.closeness, size),
    ),
    Clustering(
        name="dcc",
        summary="Each BS serves the strongest user on each pilot, and any that it hears best.",
        clusters=lambda drop, groups, size: drop.dcc,
        sized=False,
        needs_pilots=True,
    ),
)
