"""Warnings for the keys that the user set and that change nothing in this run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jcran_conf
from hydra.types import RunMode

from jcran.base import schema
from jcran.command.config import Settings
from jcran.command.reports import REPORTS
from jcran.paper.experiment import config_key
from jcran.schemes.scheme import SCHEME_KEYS, Scheme
from jcran.simulation import unused
from jcran.simulation.plan import Plan

# Hydra adds `hydra.mode` to the overrides by itself, and its other keys are not ours to judge.
_HYDRA_KEYS = ("hydra.run", "hydra.sweep", "hydra.sweeper", "hydra.launcher")


def warnings(
    config: dict[str, Any], settings: Settings, plans: dict[str, Plan], hydra: Any
) -> list[str]:
    """Warn of idle keys that were typed, or that the user's own files may have changed."""
    given = _typed(hydra)
    if _has_own_files(hydra):
        given += schema.changed(settings)
        given += [key for key in SCHEME_KEYS if config.get(key) != getattr(Scheme, key)]
        for name, plan in plans.items():
            given += [config_key(key, name) for key in plan.changed_keys]
    given = [key for key in given if not _is_null(config, key)]
    idle = _unused_by_studies(plans) | unused.from_rules(_rules(config, settings, plans, hydra))
    for plan in plans.values():
        values = unused.unused_scheme_values(plan)
        idle, given = values | idle, [*given, *values]
    return unused.warnings(idle, given) + [
        f"{key} {text}" for key, text in schema.unusual(settings).items() if key not in idle
    ]


def without_solving(settings: Settings, hydra: Any) -> list[str]:
    action = "merge" if settings.merge is not None else "redraw"
    used = action, "figure_size", *["export"] * (action == "redraw")
    given = [key for key in _typed(hydra) if key not in used]
    return unused.warnings(dict.fromkeys(given, f"{action} only reads stored results"), given)


def _unused_by_studies(plans: dict[str, Plan]) -> dict[str, str]:
    """The idle keys. One that the paper's studies share is idle only if none uses it."""
    each = {name: unused.unused_keys(plan) for name, plan in plans.items()}
    idle: dict[str, str] = {}
    for name, keys in each.items():
        for key, why in keys.items():
            sharing = [other for other in each if config_key(key, other) == config_key(key, name)]
            if all(key in each[other] for other in sharing):
                idle.setdefault(config_key(key, name), why)
    return idle


def _rules(
    config: dict[str, Any], settings: Settings, plans: dict[str, Plan], hydra: Any
) -> Iterator[unused.Rule]:
    report, sweep = f"report is {settings.report}", hydra.mode == RunMode.MULTIRUN
    yield sweep, "hydra.run", "a multirun writes to hydra.sweep.dir"
    yield not sweep, "hydra.sweep hydra.sweeper hydra.launcher", "there is no -m"
    for key in (key for other in REPORTS.values() for key in other.keys):
        yield key not in REPORTS[settings.report].keys, key, report
    for key in SCHEME_KEYS:
        entries = config.get("schemes") or [{}]
        yield all(key in entry for entry in entries), key, "every entry of schemes overrides it"
    if (paper := settings.paper_experiment) is not None:
        yield from paper.unused_keys(plans)


def _typed(hydra: Any) -> list[str]:
    lines = [*hydra.overrides.task, *hydra.overrides.hydra]
    keys = [
        line.partition("=")[0].lstrip("+").rpartition("@")[2].replace("/", ".")
        for line in lines
        if not line.startswith("~")
    ]
    return [key for key in keys if not key.startswith("hydra.") or key.startswith(_HYDRA_KEYS)]


def _has_own_files(hydra: Any) -> bool:
    shipped = Path(jcran_conf.__file__).parent.resolve()
    return any(
        source.schema == "file" and Path(source.path).resolve() != shipped
        for source in hydra.runtime.config_sources
    )


def _is_null(config: Any, key: str) -> bool:
    """To set a key to null is to unset it."""
    for part in key.split("."):
        config = config.get(part, "") if isinstance(config, dict) else ""
    return config is None
