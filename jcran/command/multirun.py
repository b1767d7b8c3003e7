"""What happens before the first job of a multirun, and after the last."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from jcran.command.errors import exit_on_mistake
from jcran.simulation.results import SWEEP_FILE
from jcran.storage import write_text

_RESUMABLE_KEYS = ("drops", "chunk_size", "memory_limit_gb", "progress", "cache", "export")


def read_overrides(lines: Sequence[str]) -> dict[str, Any]:
    values = {}
    for override in OverridesParser.create().parse_overrides(list(lines)):
        value = override.input_line if override.is_sweep_override() else override.value()
        values[override.key_or_group] = json.loads(json.dumps(value, default=str))
    return values


class SweepHooks(Callback):
    """Hydra turns a callback's exception into a warning, so these exit instead."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        directory = Path(config.hydra.sweep.dir)
        with exit_on_mistake():
            _check_same_sweep(config, directory / "multirun.yaml")
            if config.hydra.sweeper._target_.endswith(".BasicSweeper"):
                planned = json.dumps({"jobs": _count_jobs(config)})
                directory.mkdir(parents=True, exist_ok=True)
                write_text(directory / SWEEP_FILE, planned)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from jcran.command import outputs

        with exit_on_mistake():
            outputs.report_sweep(Path(config.hydra.sweep.dir))


def _check_same_sweep(config: DictConfig, record: Path) -> None:
    """Hydra is about to overwrite its record, so refuse a different sweep now."""
    if not record.exists():
        return
    before, now = (
        {
            key: value
            for key, value in read_overrides(each.hydra.overrides.task).items()
            if key not in _RESUMABLE_KEYS
        }
        for each in (OmegaConf.load(record), config)
    )
    if list(before.items()) != list(now.items()):
        raise ValueError(
            f"{record.parent} holds a different sweep, with {before}: use another directory"
        )


def _count_jobs(config: DictConfig) -> int:
    lines = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    overrides = parser.parse_overrides([*lines, *config.hydra.overrides.task])
    return len(BasicSweeper.split_arguments(overrides, None)[0])
