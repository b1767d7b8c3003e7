"""From the composed config to typed settings and checked plans."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

from jcran.base import checks, schema
from jcran.base.schema import setting
from jcran.network.parameters import FileScenario, Network
from jcran.simulation.study import (
    USUAL_FRONTHAUL,
    USUAL_RATE,
    Plan,
    Scheduler,
    Scheme,
    Study,
    make_plan,
)

SCHEME_KEYS = [field.name for field in dataclasses.fields(Scheme)]
STUDY_KEYS = [field.name for field in dataclasses.fields(Study)]
_SCENARIOS = {"network": Network, "file": FileScenario}


@dataclass(frozen=True)
class Distributed:
    """Arguments of `jax.distributed.initialize`. Under Slurm, `auto` finds them all."""

    auto: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = setting(None, least=0)


@dataclass(frozen=True)
class Paper:
    """The multi-cluster study of the paper. The top-level keys describe the single-cluster one."""

    figures: tuple[int, ...] = setting(tuple(range(2, 12)), least=2, most=11)
    claims_only: bool = False
    scenario: Any = None
    scheduler: Scheduler = Scheduler()  # noqa: RUF009  (frozen)
    fronthaul_mbps: tuple[float, ...] = setting((120.0, 360.0), least=0, usual=USUAL_FRONTHAUL)
    cluster_sizes: tuple[int, ...] = (2, 6)


@dataclass(frozen=True)
class Settings:
    """The keys that are not a study's."""

    name: str = ""
    report: str = setting("standard", choices=("standard", "paper", "planning"))
    target_cell_rate_mbps: float = setting(50.0, above=0, usual=USUAL_RATE)
    export: tuple[str, ...] | None = setting(None, choices=("csv", "mat"))
    paper: Paper | None = None
    distributed: Distributed = Distributed()
    progress: bool = True
    cache: bool = True
    redraw: Any = None
    merge: Any = None


SETTING_KEYS = [field.name for field in dataclasses.fields(Settings)]


def read_settings(config: dict[str, Any]) -> Settings:
    for key in config:
        if key not in (valid := [*STUDY_KEYS, *SCHEME_KEYS, *SETTING_KEYS]):
            raise schema.unknown_key(str(key), valid)
    values = {key: config[key] for key in SETTING_KEYS if key in config}
    values |= {"name": str(values.get("name", "")), "export": values.get("export") or None}
    settings = schema.build(Settings, values)
    if settings.report == "paper" and settings.paper is None:
        raise ValueError("report paper needs the keys under paper: use experiment=paper")
    return settings


def paper_figures(config: dict[str, Any], paper: Paper) -> dict:
    from jcran.paper.figures import for_claims, plan_figures

    single_mbps = schema.build(Study, {"fronthaul_mbps": config["fronthaul_mbps"]}).fronthaul_mbps
    every = plan_figures(single_mbps, paper.fronthaul_mbps, sorted(set(paper.cluster_sizes)))
    if paper.claims_only:
        every = {number: for_claims(figure) for number, figure in every.items()}
    return {number: every[number] for number in sorted(paper.figures)}


def make_plans(config: dict[str, Any], settings: Settings) -> dict[str, Plan]:
    values = {key: config[key] for key in STUDY_KEYS if key in config}
    values |= {
        "scenario": _scenario(config.get("scenario"), "scenario"),
        "schemes": _schemes(config),
    }
    study = schema.build(Study, values)
    if settings.report != "paper":
        return {"main": make_plan(study)}
    from jcran.paper.figures import MULTI, SINGLE, cases_needed

    paper = settings.paper
    assert paper is not None
    if study.schemes != (Scheme(),):
        raise ValueError(
            "the paper's figures fix their own schemes: "
            f"leave {', '.join(SCHEME_KEYS)} and schemes unset"
        )
    multi = dataclasses.replace(
        study, scenario=_scenario(paper.scenario, "paper.scenario"), scheduler=paper.scheduler
    )
    wanted = paper_figures(config, paper)
    studies = {SINGLE: study, MULTI: multi}
    plans = {
        name: make_plan(each, cases)
        for name, each in studies.items()
        if (cases := cases_needed(wanted, name))
    }
    if not plans:
        raise ValueError(
            "no claim is about these paper.figures, so paper.claims_only leaves nothing"
        )
    return plans


def _scenario(values: Any, key: str) -> Network | FileScenario:
    if not isinstance(values, dict):
        raise ValueError(
            f"{key} must be a group of keys. In an experiment file, choose one under defaults"
        )
    values = dict(values)
    checks.one_of(f"{key}.kind", kind := values.pop("kind", None), list(_SCENARIOS))
    return schema.build(_SCENARIOS[kind], values, key + ".")  # type: ignore[return-value]


def _schemes(config: dict[str, Any]) -> list[Scheme]:
    """Every combination of the scheme keys' values. Each entry of `schemes` overrides some keys."""
    entries, schemes = config.get("schemes") or [{}], []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(
            f"schemes must be a list of mappings with keys among {', '.join(SCHEME_KEYS)}"
        )
    for entry in entries:
        values = {key: config[key] for key in SCHEME_KEYS if key in config} | entry
        choices = [
            value if isinstance(value, list) and value else [value] for value in values.values()
        ]
        schemes += [
            schema.build(Scheme, dict(zip(values, one, strict=True)))
            for one in itertools.product(*choices)
        ]
    return schemes
