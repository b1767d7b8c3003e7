"""No scheduling."""

from jcran.simulation.schedulers.scheduler import SchedulerKind, Slots

SCHEDULER = SchedulerKind(
    name="all",
    summary="All users at once, in one slot, with fixed weights.",
    slots=lambda stations, users, groups: Slots(users, 1),
)
