"""What happens before the first job of a multirun, and after the last."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from jcran.base.storage import write_text
from jcran.command import interrupts, resources
from jcran.command.errors import exit_on_mistake
from jcran.command.hydra_workarounds import outliving_lost_jobs
from jcran.simulation.results import SWEEP_FILE

_RESUMABLE_KEYS = "drops", "chunk_size", "memory_limit_gb", "progress", "cache"
_REPORT_KEYS = "export", "figure_size", "outage_mbps"
_KILLED = "It may have run out of memory or time. To go on, repeat the command with hydra.sweep.dir"


def read_overrides(lines: Sequence[str]) -> dict[str, Any]:
    values = {}
    for override in OverridesParser.create().parse_overrides(list(lines)):
        value = override.input_line if override.is_sweep_override() else override.value()
        values[override.key_or_group] = json.loads(json.dumps(value, default=str))
    return values


@dataclass
class _Launch:
    """What is known of the multirun in hand. Hydra makes the hooks, so they cannot be given it."""

    directory: Path | None = None
    lost: list[str] = field(default_factory=list)
    patches: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


_launch = _Launch()


@contextlib.contextmanager
def merging_after_a_kill() -> Iterator[None]:
    """Merge the finished jobs when a job's process is killed, where Hydra's launchers give up."""
    _launch.directory, _launch.lost = None, []
    try:
        with _launch.patches:
            yield
    except BrokenExecutor:
        _launch.lost.append(f"a worker was killed, so joblib stopped the others. {_KILLED}")
        _merge()


def _note_the_loss(job: Any) -> None:
    _launch.lost.append(f"submitit lost job {job.job_id}: see {job.paths.stderr}. {_KILLED}")


def _merge() -> None:
    from jcran.command import outputs

    assert _launch.directory is not None
    with exit_on_mistake():
        outputs.report_sweep(_launch.directory, _launch.lost)


class SweepHooks(Callback):
    """Hydra turns a callback's exception into a warning, so these exit instead."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        directory = _launch.directory = Path(config.hydra.sweep.dir)
        interrupts.resume_with(f"hydra.sweep.dir={directory}")
        if "submitit" in config.hydra.launcher._target_:
            _launch.patches.enter_context(outliving_lost_jobs(_note_the_loss))
        # After Ctrl-C, joblib's helper process would list what it has cleared away as leaks.
        filters = os.environ.get("PYTHONWARNINGS", ""), "ignore:resource_tracker"
        os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
        if config.hydra.launcher._target_.endswith(".LocalLauncher"):
            resources.remember_gpus()
        with exit_on_mistake():
            _check_same_sweep(config, directory / "multirun.yaml")
            if config.hydra.sweeper._target_.endswith(".BasicSweeper"):
                planned = json.dumps({"jobs": _count_jobs(config)})
                directory.mkdir(parents=True, exist_ok=True)
                write_text(directory / SWEEP_FILE, planned)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        _merge()


def _check_same_sweep(config: DictConfig, record: Path) -> None:
    """Refuse a sweep that differs from the recorded one, before Hydra overwrites that record."""
    if not record.exists():
        return
    before, now = (
        {
            key: value
            for key, value in read_overrides(each.hydra.overrides.task).items()
            if key not in (*_RESUMABLE_KEYS, *_REPORT_KEYS)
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
    last = {each.get_key_element(): each for each in overrides}  # a later one replaces an earlier
    swept = (each for each in last.values() if each.is_discrete_sweep())
    return math.prod(len(list(each.sweep_string_iterator())) for each in swept)
