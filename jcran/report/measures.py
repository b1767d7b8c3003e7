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
        of_drops: Its value in each drop, or NaN where the case has no rates.
        unit: The ending of its columns' names.
        gain: Its paired gain over the reference scheme.
        bound: Its upper bound, where a study can have one.
        axis_label: Its words on an axis.
        history_label: The words for `history_mbps` under the utility that raises it.
        per_cell: That history is a total, to be divided by the number of cells.
        fewest: The realisations that its interval needs. A sum over users is hardly skewed.
        most: Its highest possible value.
        needs: What results must have for it, if not all do.
    """

    label: str
    of_drops: Callable[[Case], ByDrop]
    unit: str = "mbps"
    gain: str | None = None
    bound: str | None = None
    axis_label: str
    history_label: str = ""
    per_cell: bool = False
    fewest: int = FEWEST_IF_SKEWED
    most: float = np.inf
    needs: str = ""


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


def _sum_rate_mbps(case: Case) -> ByDrop:
    return case.cell_rate_mbps * case.cells


def _outage_percent(case: Case) -> ByDrop:
    share_below = _over_users(lambda rates: np.heaviside(case.outage_mbps - rates, 0).mean(1))
    return 100 * share_below(case)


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
SUM_RATE = Measure(
    name="sum_rate",
    summary="The sum of the users' rates.",
    label="sum rate",
    of_drops=_sum_rate_mbps,
    gain="sum_rate_gain",
    bound="sum_bound",
    axis_label="Sum rate (Mbps)",
    fewest=2,
)
SPECTRAL_EFFICIENCY = Measure(
    name="spectral_efficiency",
    summary="The sum rate over the bandwidth.",
    label="bit/s/Hz",
    of_drops=lambda case: _sum_rate_mbps(case) / case.bandwidth_mhz,
    unit="bps_per_hz",
    axis_label="Sum spectral efficiency (bit/s/Hz)",
    needs="results from simulate or load_results",
    fewest=2,
)
ENERGY_EFFICIENCY = Measure(
    name="energy_efficiency",
    summary="The sum rate over the power that the network consumes.",
    label="Mbit/J",
    of_drops=lambda case: _sum_rate_mbps(case) / case.consumed_w,
    unit="mbit_per_j",
    axis_label="Energy efficiency (Mbit/J)",
    needs="links of limited capacity, and a run that stored its users' powers in milliwatts",
    fewest=2,
)
OUTAGE = Measure(
    name="outage",
    summary="The share of the users with a weight whose rate is below outage_mbps.",
    label="outage %",
    of_drops=_outage_percent,
    unit="percent",
    axis_label="Users in outage (%)",
    most=100,
    needs="a study with outage_mbps",
)
EFFICIENCIES = SPECTRAL_EFFICIENCY, ENERGY_EFFICIENCY, OUTAGE
MEASURES = Table("measure", CELL_RATE, GEOMETRIC_MEAN, LEAST_RATE, SUM_RATE, *EFFICIENCIES)


def interval_columns(name: str) -> list[str]:
    """The summary's columns for a value and its interval's ends."""
    unit = MEASURES[name].unit if name in MEASURES else "mbps"
    return [f"{name}_{unit}", f"{name}_low_{unit}", f"{name}_high_{unit}"]


def total_of(summary: pd.DataFrame) -> Measure:
    """The measure of these rows' sum rate. A cell-free network has no cells to divide it by."""
    return SUM_RATE if summary.cell_free.any() else CELL_RATE


def raised_by(utility: str, total: Measure = CELL_RATE) -> Measure:
    measure = MEASURES[UTILITIES[utility].measure]
    return total if measure is CELL_RATE else measure


def panels_for(summary: pd.DataFrame) -> list[Measure]:
    """The measures of these rows' utilities, with the total always there and last."""
    raised = dict.fromkeys(map(raised_by, summary.utility))
    return [*(measure for measure in raised if measure is not CELL_RATE), total_of(summary)]


def is_known(summary: pd.DataFrame, measure: Measure) -> bool:
    return bool(summary.filter(interval_columns(measure.name)).notna().any(axis=None))


def efficiencies_of(summary: pd.DataFrame) -> list[Measure]:
    """Those that a run shows unasked: for a cell-free network, or if it has an outage rate."""
    shown = summary.cell_free.any() or is_known(summary, OUTAGE)
    return [measure for measure in EFFICIENCIES if shown and is_known(summary, measure)]
