"""The keys under `paper`, and the two studies that they ask for."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from jcran.base.schema import setting
from jcran.network.parameters import FileScenario, Network
from jcran.paper.figures import MULTI, SINGLE, PaperFigure, cases_needed, for_claims, plan_figures
from jcran.schemes.scheme import SCHEME_KEYS, Scheme
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import USUAL_FRONTHAUL, Scheduler, Study
from jcran.simulation.unused import Rule

OWN_GROUPS = ("scenario.", "scheduler.")  # each of the two studies has these keys to itself


@dataclass(frozen=True)
class Paper:
    """The multi-cluster study of the paper. The top-level keys describe the single-cluster one."""

    figures: tuple[int, ...] = setting(tuple(range(2, 12)), least=2, most=11)
    claims_only: bool = False
    scenario: Any = None
    scheduler: Scheduler = Scheduler()  # noqa: RUF009  (frozen)
    fronthaul_mbps: tuple[float, ...] = setting((120.0, 360.0), least=0, usual=USUAL_FRONTHAUL)
    cluster_sizes: tuple[int, ...] = (2, 6)

    def wanted(self, single_mbps: Sequence[float]) -> dict[int, PaperFigure]:
        every = plan_figures(single_mbps, self.fronthaul_mbps, sorted(set(self.cluster_sizes)))
        if self.claims_only:
            every = {number: for_claims(figure) for number, figure in every.items()}
        return {number: every[number] for number in sorted(self.figures)}

    def plans(self, single: Study, multi_scenario: Network | FileScenario) -> dict[str, Plan]:
        if single.schemes != (Scheme(),):
            raise ValueError(
                "the paper's figures fix their own schemes: "
                f"leave {', '.join(SCHEME_KEYS)} and schemes unset"
            )
        multi = dataclasses.replace(single, scenario=multi_scenario, scheduler=self.scheduler)
        wanted = self.wanted(single.fronthaul_mbps)
        plans = {
            name: make_plan(study, cases)
            for name, study in {SINGLE: single, MULTI: multi}.items()
            if (cases := cases_needed(wanted, name))
        }
        if not plans:
            raise ValueError(
                "no claim is about these paper.figures, so paper.claims_only leaves nothing"
            )
        return plans

    def unused_keys(self, plans: dict[str, Plan]) -> Iterator[Rule]:
        figures, reason = set(self.figures), "none of paper.figures uses it"
        yield True, " ".join(SCHEME_KEYS), "the paper's figures fix their own schemes"
        yield SINGLE not in plans, "scenario scheduler", reason
        yield MULTI not in plans, "paper.scenario paper.scheduler", reason
        yield not figures & {4, 7}, "fronthaul_mbps", reason
        yield 10 not in figures, "paper.fronthaul_mbps", reason
        yield 11 not in figures, "paper.cluster_sizes", reason


def config_key(key: str, study: str) -> str:
    """Where a study's key is in the config: the second has its own groups, under `paper`."""
    return "paper." * (study == MULTI and key.startswith(OWN_GROUPS)) + key
