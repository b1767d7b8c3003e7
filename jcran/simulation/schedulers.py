"""The schedulers: for each slot of a drop, who may send and with what weight.

Each is a row of `SCHEDULERS`, and has a file under conf/scheduler.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jcran.base.checks import Tensor
from jcran.base.choices import Choice, Table
from jcran.methods.time_sharing import Limits, default_rounds


@dataclasses.dataclass(frozen=True)
class Slots:
    """Every user in each of `count` slots, at fixed weights. A scheduler overrides either part.

    With `sharing`, the slots are the places of a pool of designs, whose lengths are optimised.
    """

    users: int
    count: int
    sharing: Limits | None = dataclasses.field(default=None, kw_only=True)

    @property
    def most_designs(self) -> int:
        """How many designs a drop may need to have made."""
        return self.count if self.sharing is None else int(self.sharing.rounds)

    def senders(self, slot: int) -> Int[np.ndarray, " k"]:
        return np.arange(self.users)

    def weights(
        self, given: Float[Tensor, "*batch K"], sent_mbps: Float[np.ndarray, "*batch K"]
    ) -> Float[Tensor, "*batch K"]:
        """The weights of the next slot, given each user's rate summed over the slots so far."""
        return given


@dataclasses.dataclass(frozen=True)
class _ProportionalFair(Slots):
    initial_rate_mbps: float

    def weights(
        self, given: Float[Tensor, "*batch K"], sent_mbps: Float[np.ndarray, "*batch K"]
    ) -> Float[Tensor, "*batch K"]:
        return given / (self.initial_rate_mbps + sent_mbps)


@dataclasses.dataclass(frozen=True)
class _Turns(Slots):
    """`served` users send from each of `groups` equal groups, until that would repeat itself."""

    groups: int
    served: int

    def senders(self, slot: int) -> Int[np.ndarray, " k"]:
        size = self.users // self.groups
        turn = (slot * self.served + np.arange(self.served)) % size
        return (size * np.arange(self.groups)[:, None] + turn).ravel()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SchedulerKind(Choice):
    """A row of `SCHEDULERS`.

    Attributes:
        keys: The fields of `Scheduler` that only this kind reads.
        slots: Given L, K, the number of equal groups that users are listed in, and those keys.
        greedy_start: The default of `Solver.greedy_start`.
        utility: What it makes of slots that each maximise a weighted sum rate, if not their sum.
    """

    keys: tuple[str, ...] = ()
    slots: Callable[..., Slots]
    greedy_start: bool = True
    utility: str | None = None


def _proportional_fair(
    stations: int, users: int, groups: int, slots: int, initial_rate_mbps: float
) -> Slots:
    return _ProportionalFair(users, slots, initial_rate_mbps)


def _round_robin(stations: int, users: int, groups: int, users_per_slot: int) -> Slots:
    size, served = users // groups, users_per_slot * stations // groups
    if users < stations:
        raise ValueError(
            f"scheduler round_robin needs a user for each of the {stations} cells, but there are "
            f"{users}: use another scheduler"
        )
    if served > size:
        raise ValueError(
            f"scheduler.users_per_slot must be at most the users a cell, {users // stations}"
        )
    return _Turns(users, size // math.gcd(size, served), groups, served)


def _time_shared(
    stations: int, users: int, groups: int, designs: int, rounds: int | None, gap: float
) -> Slots:
    limits = Limits(designs, rounds or default_rounds(users), gap)
    return Slots(users, limits.pool_size(users), sharing=limits)


SCHEDULERS = Table(
    "scheduler.kind",
    SchedulerKind(
        name="all",
        summary="All users at once, in one slot, with fixed weights.",
        slots=lambda stations, users, groups: Slots(users, 1),
    ),
    SchedulerKind(
        name="proportional_fair",
        summary="In each slot, a user's weight is divided by its rates so far.",
        keys=("slots", "initial_rate_mbps"),
        slots=_proportional_fair,
        # A greedy start serves fewer users in a slot, and may never reach the weakest.
        greedy_start=False,
        utility="log",
    ),
    SchedulerKind(
        name="round_robin",
        summary="Each cell's users take turns, for one whole cycle.",
        keys=("users_per_slot",),
        slots=_round_robin,
    ),
    SchedulerKind(
        name="time_shared",
        summary="The time is shared among a pool of designs, so as to maximise the utility.",
        keys=("designs", "rounds", "gap"),
        slots=_time_shared,
        greedy_start=False,
    ),
)
