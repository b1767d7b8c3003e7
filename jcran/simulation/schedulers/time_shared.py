"""Optimal time sharing among a pool of designs, as in `jcran.schedule`."""

from jcran.methods.time_sharing import Limits, default_rounds
from jcran.simulation.schedulers.scheduler import SchedulerKind, Slots


def _slots(
    stations: int, users: int, groups: int, designs: int, rounds: int | None, gap: float
) -> Slots:
    limits = Limits(designs, rounds or default_rounds(users), gap)
    return Slots(users, limits.pool_size(users), sharing=limits)


SCHEDULER = SchedulerKind(
    name="time_shared",
    summary="The time is shared among a pool of designs, so as to maximise the utility.",
    keys=("designs", "rounds", "gap"),
    slots=_slots,
    greedy_start=False,
)
