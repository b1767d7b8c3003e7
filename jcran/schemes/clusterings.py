"""The ways in which a study picks the BSs that each user is decoded from."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Bool, Float, Int

from jcran.base.checks import Tensor
from jcran.base.choices import BLUE, GREEN, ORANGE, Choice, Table
from jcran.network import clustering


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Clustering(Choice):
    """
    Attributes:
        clusters: Given each user's closeness to the BSs and its serving BS, the BSs' groups, and
            the size. None if every user is decoded from all BSs.
        grouped: The BSs form fixed, disjoint groups, which takes their positions.
        local: Each cluster is designed alone.
    """

    clusters: (
        Callable[
            [Float[Tensor, "K L"], Int[Tensor, " K"], Int[Tensor, " L"], int], Bool[Tensor, "K L"]
        ]
        | None
    )
    grouped: bool = False
    local: bool = False


_DISJOINT = Clustering(
    name="disjoint",
    summary="Compact groups of BSs, each designed alone.",
    label="disjoint",
    look=(ORANGE, "^"),
    clusters=lambda closeness, serving, groups, size: clustering.disjoint(groups, serving),
    grouped=True,
    local=True,
)
CLUSTERINGS = Table(
    "clustering",
    Clustering(
        name="none",
        summary="Every user is decoded from all BSs.",
        label="no clusters",
        clusters=None,
    ),
    _DISJOINT,
    dataclasses.replace(
        _DISJOINT,
        name="disjoint_network",
        summary="The same groups, designed together.",
        label="disjoint, network-wide design",
        look=(GREEN, "D"),
        local=False,
    ),
    Clustering(
        name="user_centric",
        summary="Each user is decoded from its own closest BSs.",
        label="user-centric",
        look=(BLUE, "o"),
        clusters=lambda closeness, serving, groups, size: clustering.user_centric(closeness, size),
    ),
)
