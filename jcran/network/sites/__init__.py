"""A planner's own sites, from a CSV file, a workbook or GeoJSON."""

from jcran.network.sites.columns import Columns
from jcran.network.sites.sites import FIRST_SECTOR_RAD, Sites
from jcran.network.sites.sites_file import read_sites

__all__ = ["FIRST_SECTOR_RAD", "Columns", "Sites", "read_sites"]
