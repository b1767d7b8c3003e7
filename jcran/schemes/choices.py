"""What only a study chooses: the link, clusters, CSI, split, limits' span and fixed powers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jcran.base.checks import Tensor
from jcran.base.choices import Choice, Table
from jcran.model.clusters import sharing_a_station
from jcran.network import clustering
from jcran.network.drop import Drop


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Clustering(Choice):
    """A way to pick the BSs that each user is decoded from.

    Attributes:
        clusters: Given a batch of drops, the BSs' groups, and the size. None if every user is
            decoded from all BSs.
        sized: It reads `cluster_size`.
        needs_pilots: It goes by who shares a pilot.
        grouped: The BSs form fixed, disjoint groups, which takes their positions.
        local: Each cluster is designed alone.
    """

    clusters: Callable[[Drop, Int[Tensor, " L"], int], Bool[Tensor, "*batch K L"] | None] | None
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


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CSI(Choice):
    """What a scheme knows of the channels, in a study with pilots.

    Attributes:
        from_pilots: It has the estimates, and its rates pay for their error and for the pilots.
        ignores_error: Its design takes the estimates for the channels.
    """

    from_pilots: bool = True
    ignores_error: bool = False


CSI_KINDS = Table(
    "csi",
    CSI(
        name="estimated",
        summary="With pilots, the design knows the estimates and the covariance of their error.",
    ),
    CSI(
        name="ignore_error",
        summary="The design takes the estimates for the channels, and is scored under the error.",
        ignores_error=True,
    ),
    CSI(
        name="perfect",
        summary="The true channels are known, and no time goes to pilots.",
        from_pilots=False,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Split(Choice):
    """A way to share the fronthaul among the links.

    Attributes:
        as_given: The links keep the scenario's shares, and do not start equal.
        per_drop: Only the sum of the capacities binds, so separate links cannot be built for it.
        trained_by: The split whose mean loads, on drops of its own, become the capacities.
    """

    as_given: bool = False
    per_drop: bool = False
    trained_by: str | None = None

    @property
    def optimised(self) -> bool:
        return self.per_drop or self.trained_by is not None


SPLITS = Table(
    "split",
    Split(
        name="given",
        summary="Each link gets the scenario's share, or fronthaul_shares.",
        as_given=True,
    ),
    Split(
        name="equal",
        summary="All links get the same.",
    ),
    Split(
        name="fixed",
        summary="Each link gets its mean load under adaptive, on separate training drops.",
        trained_by="adaptive",
    ),
    Split(
        name="adaptive",
        summary="The links share one budget, as suits each drop.",
        per_drop=True,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LimitScope(Choice):
    """What of a drop is one wideband problem, and so shares the limits and the utility."""

    subbands: bool = True
    fading_draws: bool = False


LIMITS = Table(
    "limits",
    LimitScope(
        name="band",
        summary="A drop's subbands share each power, each link and the utility.",
    ),
    LimitScope(
        name="per_subband",
        summary="Each subband is designed alone, with an even share of each power and link.",
        subbands=False,
    ),
    LimitScope(
        name="long_term",
        summary="A drop's fading draws share them too.",
        fading_draws=True,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PowerControl(Choice):
    """A rule for the powers of a method that does not design them.

    A user's power goes as its cluster's total gain to the `exponent`. Of the users who share a BS
    with it, the one with the highest such value would send at full power.
    """

    exponent: float = 0.0

    def shares(
        self, gain: Float[np.ndarray, "drops L K"], clusters: Bool[Tensor, "drops K L"] | None
    ) -> Float[np.ndarray, "drops K"]:
        """Each user's share of its power limit."""
        members: Any = np.ones(gain.swapaxes(1, 2).shape, bool) if clusters is None else clusters
        total = (gain.swapaxes(1, 2) * (members := np.asarray(members))).sum(2)
        wanted = np.where(total > 0, total, np.inf) ** self.exponent
        highest = (sharing_a_station(members) * wanted[:, None]).max(2)
        return wanted / np.where(highest > 0, highest, 1)


POWER_CONTROLS = Table(
    "power_control",
    PowerControl(name="full", summary="A method of fixed powers has every user at its limit."),
    PowerControl(
        name="fractional",
        summary="A user's power falls as the root of its cluster's total gain.",
        exponent=-0.5,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Link(Choice):
    """The direction of the signals."""

    downward: bool = False


LINKS = Table(
    "link",
    Link(name="uplink", summary="The users send, and the BSs compress what they hear."),
    Link(
        name="downlink",
        summary="The central processor precodes, and compresses what each BS sends.",
        downward=True,
    ),
)
