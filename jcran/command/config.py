"""From the composed config to typed settings and checked plans."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any

from jcran.base import checks, schema
from jcran.base.schema import setting
from jcran.command.reports import REPORTS
from jcran.network.parameters import CellFree, FileScenario, Network, Scenario
from jcran.paper.experiment import Paper
from jcran.report.sizes import FIGURE_SIZES
from jcran.schemes.scheme import SCHEME_KEYS, Scheme
from jcran.simulation.plan import Plan
from jcran.simulation.study import USUAL_RATE, Study
from jcran.simulation.upgrades import Upgrade

STUDY_KEYS = [field.name for field in dataclasses.fields(Study)]
_SCENARIOS = {"network": Network, "cell_free": CellFree, "file": FileScenario}


@dataclass(frozen=True)
class Distributed:
    """Arguments of `jax.distributed.initialize`. Under Slurm, `auto` finds them all."""

    auto: bool = False
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = setting(None, least=0)


@dataclass(frozen=True)
class Settings:
    """The keys that are not a study's."""

    name: str = ""
    report: str = setting("standard", choices=REPORTS)
    target_cell_rate_mbps: float = setting(50.0, above=0, usual=USUAL_RATE)
    mantissa_bits: int = setting(9, most=16)
    tolerated_loss_percent: float = setting(2.0, above=0, most=99)
    export: tuple[str, ...] | None = setting(None, choices=("csv", "mat"))
    figure_size: str | None = setting(None, choices=FIGURE_SIZES)
    paper: Paper | None = None
    upgrade: Upgrade | None = None
    distributed: Distributed = Distributed()
    progress: bool = True
    cache: bool = True
    redraw: Any = None
    merge: Any = None

    @property
    def paper_experiment(self) -> Paper | None:
        """The keys under `paper`, if the report reads them."""
        return self.paper if "paper" in REPORTS[self.report].keys else None


SETTING_KEYS = [field.name for field in dataclasses.fields(Settings)]


def read_settings(config: dict[str, Any]) -> Settings:
    for key in config:
        if key not in (valid := [*STUDY_KEYS, *SCHEME_KEYS, *SETTING_KEYS]):
            raise schema.unknown_key(str(key), valid)
    values = {key: config[key] for key in SETTING_KEYS if key in config}
    values |= {"name": str(values.get("name", "")), "export": values.get("export") or None}
    settings = schema.build(Settings, values)
    for key in REPORTS[report := settings.report].keys:
        if getattr(settings, key) is None:
            raise ValueError(f"report {report} needs the keys under {key}: use experiment={report}")
    return settings


def make_plans(config: dict[str, Any], settings: Settings) -> dict[str, Plan]:
    values = {key: config[key] for key in STUDY_KEYS if key in config}
    values |= {
        "scenario": _scenario(config.get("scenario"), "scenario"),
        "schemes": _schemes(config),
    }
    study = schema.build(Study, values)
    if (paper := settings.paper_experiment) is None:
        return {"main": REPORTS[settings.report].plan(study, settings)}
    return paper.plans(study, _scenario(paper.scenario, "paper.scenario"))


def _scenario(values: Any, key: str) -> Scenario:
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
