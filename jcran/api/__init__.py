"""The public functions on a `Problem`: they check their input, and map over its batch."""

from jcran.api.designs import evaluate, fill_links, measure
from jcran.api.distributed import lsfd_rates
from jcran.api.solving import schedule, solve, upper_bound

__all__ = ["evaluate", "fill_links", "lsfd_rates", "measure", "schedule", "solve", "upper_bound"]
