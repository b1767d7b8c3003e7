"""The utilities: a module each, and a row of this table."""

from jcran.base.choices import Table
from jcran.model.utilities import logarithmic, max_min, weighted_sum

UTILITIES = Table("utility", weighted_sum.UTILITY, logarithmic.UTILITY, max_min.UTILITY)
