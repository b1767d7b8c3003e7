"""The public functions on a `Problem`: they check their input, and map over its batch."""

from jcran.api.designs import evaluate, fill_links, measure
from jcran.api.distributed import lsfd_rates
from jcran.api.solving import schedule, solve, upper_bound
from jcran.api.targets import least_fronthaul

__all__ = [
    "evaluate",
    "fill_links",
    "least_fronthaul",
    "lsfd_rates",
    "measure",
    "schedule",
    "solve",
    "upper_bound",
]
