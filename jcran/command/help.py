"""The part of the command's help that lists every choice, read from the tables."""

from omegaconf import OmegaConf

from jcran.base.choices import Table
from jcran.command.reports import REPORTS
from jcran.network.fading import FADINGS
from jcran.network.priors import PRIORS
from jcran.precoding.methods import METHODS
from jcran.report.sizes import FIGURE_SIZES
from jcran.schemes.scheme import TABLES
from jcran.simulation.schedulers import SCHEDULERS

_OF_DOWNLINK = Table("method, in the downlink", *METHODS.values())
ALL_TABLES = [*TABLES.values(), _OF_DOWNLINK, SCHEDULERS, FADINGS, PRIORS, REPORTS, FIGURE_SIZES]


def choices() -> str:
    lines = []
    for table in ALL_TABLES:
        lines += [f"  {table.key}", *(f"    {n:18s} {row.summary}" for n, row in table.items())]
    return "\n".join(lines)


def install() -> None:
    OmegaConf.register_new_resolver("jcran_choices", choices, replace=True)
