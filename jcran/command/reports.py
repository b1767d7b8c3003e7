"""The reports that a run can end with."""

from dataclasses import dataclass

from jcran.base.choices import Choice, Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(Choice):
    """
    Attributes:
        writer: A function of the studies, their summaries, the directory and `keys`. It is only
            named here, since pandas, xarray and Matplotlib would hold up the start by a second.
        keys: The settings that only this report reads.
    """

    writer: str
    keys: tuple[str, ...] = ()


REPORTS = Table(
    "report",
    Report(
        name="standard",
        summary="The distribution of user rates, and cell rate against fronthaul.",
        writer="jcran.report.standard:write",
    ),
    Report(
        name="paper",
        summary="The ten figures of Zhou and Yu (2016), verdicts on its claims, and our gains.",
        writer="jcran.paper.report:write",
        keys=("paper",),
    ),
    Report(
        name="planning",
        summary="The standard figures, the fronthaul for a target, and a map of the links.",
        writer="jcran.report.standard:write_for_planner",
        keys=("target_cell_rate_mbps",),
    ),
)
