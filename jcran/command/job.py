"""One job of the command, alone or within a multirun."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from jcran.command import resources
from jcran.command.config import make_plans, read_settings
from jcran.command.errors import USER_ERRORS, exit_on_mistake, explain
from jcran.command.multirun import read_overrides
from jcran.simulation import processes, runner
from jcran.simulation.results import FILE_NAME, JOB_FILE
from jcran.storage import write_text

_SHARING_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")


def run(config: DictConfig) -> None:
    hydra: Any = HydraConfig.get()
    directory = Path(hydra.runtime.output_dir)
    try:
        if hydra.mode == RunMode.MULTIRUN:
            _run_in_sweep(config, hydra, directory)
        else:
            with exit_on_mistake():  # before Hydra can add a message of its own
                _run(config, hydra, directory)
    finally:
        # Hydra makes the directory before anything is checked. This removes it only if it is empty.
        with contextlib.suppress(OSError):
            directory.rmdir()


def _run_in_sweep(config: DictConfig, hydra: Any, directory: Path) -> None:
    """A failure is noted for the merge, and does not stop the other jobs."""
    note: dict[str, Any] = {
        "overrides": read_overrides(hydra.overrides.task),
        "error": "it did not finish",
    }
    earlier_run = (directory / FILE_NAME).exists()
    if not earlier_run:
        write_text(directory / JOB_FILE, json.dumps(note))
    shares_machine = hydra.launcher._target_.endswith(_SHARING_LAUNCHERS)
    try:
        with resources.seat(Path(hydra.sweep.dir)) if shares_machine else contextlib.nullcontext():
            _run(config, hydra, directory)
        note["error"] = None
    except Exception as error:
        note["error"] = explain(error) if isinstance(error, USER_ERRORS) else repr(error)
        print(f"jcran: job {hydra.job.num} failed: {note['error']}", file=sys.stderr)
    write_text(directory / JOB_FILE, json.dumps(note))


def _run(config: DictConfig, hydra: Any, directory: Path) -> None:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    settings = read_settings(values)
    if settings.merge is not None:
        return _outputs().report_sweep(Path(str(settings.merge)).expanduser())
    if settings.redraw is not None:
        stored = Path(str(settings.redraw)).expanduser()
        if stored.is_file() and stored.name != FILE_NAME:
            raise ValueError(f"redraw must name a run's directory or its {FILE_NAME}, not {stored}")
        return _outputs().report_run(stored.parent if stored.is_file() else stored, settings.export)
    plans = make_plans(values, settings)
    descriptions = [line for plan in plans.values() for line in plan.source.describe()]
    resources.join_processes(settings.distributed)
    if settings.cache:
        resources.enable_cache()
    if not processes.is_leader():
        return runner.follow(plans)
    with runner.lead(directory, plans) as chunk_sizes:
        _record(config, hydra, directory / ".hydra")
        print(*descriptions, f"Running in {directory}", sep="\n", flush=True)
        runner.compute(directory, plans, chunk_sizes, values, settings.progress)
        _outputs().report_run(directory)


def _outputs() -> Any:
    """Imported late: pandas, xarray and Matplotlib would hold up the start by a second."""
    from jcran.command import outputs

    return outputs


def _record(config: DictConfig, hydra: Any, directory: Path) -> None:
    """Hydra's usual record, which Hydra would write before the directory is known to be ours."""
    directory.mkdir(exist_ok=True)
    for name, part in {
        "config": config,
        "hydra": {"hydra": hydra},
        "overrides": hydra.overrides.task,
    }.items():
        write_text(directory / f"{name}.yaml", OmegaConf.to_yaml(part))
