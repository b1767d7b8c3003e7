"""The numbers that sum up a drop's rates. Each utility raises one of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jcran.base.choices import Choice, Table
from jcran.optimisation.utilities import UTILITIES
from jcran.report.statistics import FEWEST_IF_SKEWED
from jcran.report.stored import Case

ByDrop = Float[np.ndarray, " drops"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Measure(Choice):
    """A figure of merit. Its `name`, `gain` and `bound` are stems of the summary's columns.

    Attributes:
        label: Its words in a table.
        of_drops: Its value in Mbps in each drop, or NaN where the case has no rates.
        gain: Its paired gain over the reference scheme.
        bound: Its upper bound, where a study can have one.
        axis_label: Its words on an axis.
        history_label: The words for `history_mbps` under the utility that raises it.
        per_cell: That history is a total, to be divided by the number of cells.
        fewest: The realisations that its interval needs. A sum over users is hardly skewed.
    """

    label: str
    of_drops: Callable[[Case], ByDrop]
    gain: str
    bound: str | None = None
    axis_label: str
    history_label: str
    per_cell: bool = False
    fewest: int = FEWEST_IF_SKEWED


def _over_users(
    reduce: Callable[[Float[np.ndarray, "drops k"]], ByDrop],
) -> Callable[[Case], ByDrop]:
    def of_drops(case: Case) -> ByDrop:
        if not case.has_weight.any():
            return np.full(len(case.status), np.nan)
        return reduce(case.rate_mbps[:, case.has_weight])

    return of_drops


def _geometric_mean(rates: Float[np.ndarray, "drops k"]) -> ByDrop:
    with np.errstate(divide="ignore"):
        return np.exp(np.log(rates).mean(1))


CELL_RATE = Measure(
    name="cell_rate",
    summary="The sum rate over the number of cells.",
    label="cell rate",
    of_drops=lambda case: case.cell_rate_mbps,
    gain="gain",
    bound="cell_bound",
    axis_label="Rate per cell (Mbps)",
    history_label="weighted rate per cell",
    per_cell=True,
    fewest=2,
)
GEOMETRIC_MEAN = Measure(
    name="geomean",
    summary="The geometric mean of the rates of the users that have a weight.",
    label="geometric mean",
    of_drops=_over_users(_geometric_mean),
    gain="geomean_gain",
    axis_label="Geometric mean of user rates (Mbps)",
    history_label="weighted geometric mean",
)
LEAST_RATE = Measure(
    name="least_rate",
    summary="The minimum rate among the users that have a weight.",
    label="minimum rate",
    of_drops=_over_users(lambda rates: rates.min(1)),
    gain="least_rate_gain",
    axis_label="Minimum user rate (Mbps)",
    history_label="minimum rate over weight",
)
MEASURES = Table("measure", CELL_RATE, GEOMETRIC_MEAN, LEAST_RATE)


def raised_by(utility: str) -> Measure:
    return MEASURES[UTILITIES[utility].measure]


def panels_for(summary: pd.DataFrame) -> list[Measure]:
    """The measures that these rows maximised, with the cell rate always there and last."""
    raised = dict.fromkeys(map(raised_by, summary.utility))
    return [*(measure for measure in raised if measure is not CELL_RATE), CELL_RATE]
