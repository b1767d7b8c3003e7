"""The schedulers: a module each, a row of this table, and a file under conf/scheduler."""

from jcran.base.choices import Table
from jcran.simulation.schedulers import all_users, proportional_fair, round_robin, time_shared

SCHEDULERS = Table(
    "scheduler.kind",
    all_users.SCHEDULER,
    proportional_fair.SCHEDULER,
    round_robin.SCHEDULER,
    time_shared.SCHEDULER,
)
