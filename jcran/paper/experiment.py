"""The keys under `paper`, and the studies that they ask for."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from jcran.base.schema import setting
from jcran.network.parameters import Scenario
from jcran.paper.figures import (
    MULTI,
    SEARCH,
    SINGLE,
    TARGET_FIGURE,
    TARGET_MBPS,
    TARGET_SCHEMES,
    TIME_SHARED,
    PaperFigure,
    cases_needed,
    for_claims,
    plan_figures,
)
from jcran.schemes.scheme import SCHEME_KEYS, Scheme
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import USUAL_FRONTHAUL, Scheduler, Study
from jcran.simulation.unused import Rule

_SEARCH_EFFORT = 1


@dataclass(frozen=True)
class TimeSharing:
    """The fields of `Scheduler` for Fig. 12. None is the scheduler's default."""

    designs: int | None = setting(None, most=4096)
    rounds: int | None = None
    gap: float | None = setting(None, least=0)

    def in_place_of(self, slots: Scheduler) -> Scheduler:
        """This scheduler with the other's weights, so that both maximise the same utility."""
        own = {key: value for key, value in vars(self).items() if value is not None}
        return Scheduler(
            "time_shared", weights=slots.weights, weight_spread=slots.weight_spread, **own
        )


@dataclass(frozen=True)
class Paper:
    """The multi-cluster study, and Fig. 12. The top-level keys describe the single cluster."""

    figures: tuple[int, ...] = setting(tuple(range(2, 13)), least=2, most=12)
    claims_only: bool = False
    scenario: Any = None
    scheduler: Scheduler = Scheduler()  # noqa: RUF009  (frozen)
    fronthaul_mbps: tuple[float, ...] = setting((120.0, 360.0), least=0, usual=USUAL_FRONTHAUL)
    cluster_sizes: tuple[int, ...] = (2, 6)
    search_fronthaul_mbps: tuple[float, ...] = setting(
        (120.0,), least=0, most=math.inf, usual=USUAL_FRONTHAUL
    )
    time_sharing: TimeSharing = TimeSharing()

    def wanted(self, single_mbps: Sequence[float]) -> dict[int, PaperFigure]:
        sizes, search_mbps = (
            sorted(set(self.cluster_sizes)),
            sorted(set(self.search_fronthaul_mbps)),
        )
        every = plan_figures(single_mbps, self.fronthaul_mbps, sizes, search_mbps)
        if self.claims_only:
            every = {number: for_claims(each) for number, each in every.items() if not each.reruns}
        return {number: figure for number, figure in every.items() if number in self.figures}

    def plans(self, single: Study, multi_scenario: Scenario) -> dict[str, Plan]:
        if single.schemes != (Scheme(),):
            raise ValueError(
                "the paper's figures fix their own schemes: "
                f"leave {', '.join(SCHEME_KEYS)} and schemes unset"
            )
        solver = dataclasses.replace(single.solver, effort=_SEARCH_EFFORT)
        sharing = self.time_sharing.in_place_of(single.scheduler)
        studies = {
            SINGLE: single,
            MULTI: dataclasses.replace(single, scenario=multi_scenario, scheduler=self.scheduler),
            SEARCH: dataclasses.replace(single, solver=solver),
            TIME_SHARED: dataclasses.replace(single, solver=solver, scheduler=sharing),
        }
        if single.fronthaul_mbps is None:
            raise ValueError("the paper's figures need a list for fronthaul_mbps")
        wanted = self.wanted(single.fronthaul_mbps)
        plans = {
            name: make_plan(study, cases)
            for name, study in studies.items()
            if (cases := cases_needed(wanted, name))
        }
        if not plans:
            raise ValueError(
                "no claim is about these paper.figures, so paper.claims_only leaves nothing"
            )
        if TARGET_FIGURE in wanted:
            plans[MULTI] = plans[MULTI].with_target(TARGET_MBPS, TARGET_SCHEMES)
        return plans

    def unused_keys(self, plans: dict[str, Plan]) -> Iterator[Rule]:
        figures, reason = set(self.figures), "none of paper.figures uses it"
        yield True, " ".join(SCHEME_KEYS), "the paper's figures fix their own schemes"
        yield SINGLE not in plans, "scenario scheduler", reason
        yield MULTI not in plans, "paper.scenario paper.scheduler", reason
        yield not figures & {4, 7}, "fronthaul_mbps", reason
        yield self.claims_only, "paper.fronthaul_mbps", "paper.claims_only draws no curve"
        yield 10 not in figures, "paper.fronthaul_mbps", reason
        yield 11 not in figures, "paper.cluster_sizes", reason
        yield (
            TIME_SHARED not in plans,
            "paper.search_fronthaul_mbps paper.time_sharing",
            "paper.claims_only skips Fig. 12" if 12 in figures else reason,
        )


def config_key(key: str, study: str) -> str:
    """Where a study's key is in the config. Some studies have their own, under `paper`."""
    group, _, field = key.partition(".")
    if study == MULTI and group in ("scenario", "scheduler"):
        return f"paper.{key}"
    if study == TIME_SHARED and group == "scheduler" and field in vars(TimeSharing()):
        return f"paper.time_sharing.{field}"
    return key
