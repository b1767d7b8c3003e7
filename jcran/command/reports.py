"""The reports that a run can end with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jcran.base.choices import Choice, Table
from jcran.simulation import quantizer_cases, upgrade_runs
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import Study


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(Choice):
    """The tables and figures that a run ends with.

    Attributes:
        writer: A function of the studies, their summaries, the directory and `keys`. It is only
            named here, since pandas, xarray and Matplotlib would hold up the start by a second.
        keys: The settings that only this report reads.
        plan: From the study and all settings to what is run.
        prints_summary: The usual table comes before its own.
    """

    writer: str
    keys: tuple[str, ...] = ()
    plan: Callable[[Study, Any], Plan] = lambda study, settings: make_plan(study)
    prints_summary: bool = True


def _upgrade_plan(study: Study, settings: Any) -> Plan:
    if any(vars(settings.distributed).values()):
        raise ValueError("report upgrade runs in one process: unset the keys under distributed")
    return upgrade_runs.plan(study, settings.upgrade)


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
        plan=lambda study, settings: make_plan(study).with_target(settings.target_cell_rate_mbps),
    ),
    Report(
        name="upgrade",
        summary="The links to upgrade, and by how much, so that few users miss a target rate.",
        writer="jcran.report.upgrades:write",
        keys=("upgrade",),
        plan=_upgrade_plan,
        prints_summary=False,
    ),
    Report(
        name="quantizers",
        summary="The fronthaul that each scheme needs to come close to block floating point.",
        writer="jcran.report.savings:write",
        keys=("mantissa_bits", "tolerated_loss_percent"),
        plan=lambda study, settings: quantizer_cases.plan(
            study, settings.mantissa_bits, settings.tolerated_loss_percent
        ),
    ),
)
