"""Proportional fairness, slot by slot."""

import dataclasses

import jax
from jax import Array
from jaxtyping import Float

from jcran.simulation.schedulers.scheduler import SchedulerKind, Slots


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FairSlots(Slots):
    initial_rate_mbps: Float[Array, ""] | float

    def weights(
        self, given: Float[Array, " K"], sent_mbps: Float[Array, " K"]
    ) -> Float[Array, " K"]:
        return given / (self.initial_rate_mbps + sent_mbps)


def _slots(stations: int, users: int, groups: int, slots: int, initial_rate_mbps: float) -> Slots:
    return _FairSlots(users, slots, initial_rate_mbps)


SCHEDULER = SchedulerKind(
    name="proportional_fair",
    summary="In each slot, a user's weight is divided by its rates so far.",
    keys=("slots", "initial_rate_mbps"),
    slots=_slots,
    # A greedy start serves fewer users in a slot, and may never reach the weakest.
    greedy_start=False,
    utility="log",
)
