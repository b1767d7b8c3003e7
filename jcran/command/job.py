"""One job of the command, alone or within a multirun."""

import contextlib
import copy
import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from jcran.base.storage import write_text
from jcran.command import interrupts, kernel_cache, resources, unused
from jcran.command.arguments import SCENARIO_PATHS
from jcran.command.config import Settings, make_plans, read_settings
from jcran.command.errors import exit_on_mistake, explain, is_foreseen
from jcran.command.multirun import read_overrides
from jcran.compute import execution
from jcran.report.statistics import mean_interval
from jcran.simulation import processes, runner
from jcran.simulation.results import FILE_NAME, JOB_FILE

_SHARING_LAUNCHERS = ("JoblibLauncher", "LocalLauncher")
_COMPILING = "Compiling kernels, or loading them from the cache: some seconds for each scheme."


def run(config: DictConfig) -> None:
    hydra: Any = HydraConfig.get()
    directory = Path(hydra.runtime.output_dir)
    try:
        if hydra.mode == RunMode.MULTIRUN:
            _run_in_sweep(config, hydra, directory)
        else:
            interrupts.resume_with(f"hydra.run.dir={directory}")
            with exit_on_mistake():  # before Hydra can add a message of its own
                _run(config, hydra, directory)
    finally:
        # Hydra makes the directory before anything is checked. This removes it only if it is empty.
        with contextlib.suppress(OSError):
            directory.rmdir()


def _run_in_sweep(config: DictConfig, hydra: Any, directory: Path) -> None:
    """Run one job of a multirun. A failure is noted for the merge, and stops no other job."""
    note: dict[str, Any] = {
        "overrides": read_overrides(hydra.overrides.task),
        "error": "it did not finish",
    }
    earlier_run = (directory / FILE_NAME).exists()
    if not earlier_run:
        write_text(directory / JOB_FILE, json.dumps(note))
    shares_machine = hydra.launcher._target_.endswith(_SHARING_LAUNCHERS)
    try:
        with (
            resources.exclusive_device(_as_typed(hydra.sweep.dir, hydra))
            if shares_machine
            else contextlib.nullcontext()
        ):
            _run(config, hydra, directory)
        note["error"] = None
    except Exception as error:
        note["error"] = explain(error) if is_foreseen(error) else repr(error)
        print(f"jcran: job {hydra.job.num} failed: {note['error']}", file=sys.stderr)
    write_text(directory / JOB_FILE, json.dumps(note))


def _run(config: DictConfig, hydra: Any, directory: Path) -> None:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    settings = read_settings(values)
    if settings.merge is not None or settings.redraw is not None:
        return _report_again(settings, hydra)
    plans = make_plans(_with_paths_as_typed(values, hydra), settings)
    warnings = unused.warnings(values, settings, plans, hydra)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_importing_from(hydra.runtime.cwd))
        warnings += stack.enter_context(kernel_cache.using(settings.cache, Path(hydra.runtime.cwd)))
        with resources.joined(settings.distributed):
            if not processes.is_leader():
                return runner.follow(plans)
            run = stack.enter_context(runner.lead(directory, plans, warnings))
            _record(config, hydra, directory / ".hydra")
            print(*run.description, sep="\n")
            _print_warnings(text for texts in run.warnings.values() for text in texts)
            precision = " and ".join(sorted({plan.study.precision for plan in plans.values()}))
            print(f"Computing in {precision} on {execution.describe_devices()}.")
            print(f"Running in {directory}", _COMPILING, sep="\n", flush=True)
            failures = runner.compute(run, values, settings.progress, mean_interval)
        _outputs().report_run(directory)
    for study in failures:
        if study.failed == study.run:
            raise ValueError(f"no drop is usable, since all failed: {study.cause}")


@contextlib.contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """Let a user's own method be imported from a folder, which can hide no library."""
    sys.path.append(folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def _report_again(settings: Settings, hydra: Any) -> None:
    _print_warnings(unused.without_solving(settings, hydra))
    if settings.merge is not None:
        return _outputs().report_sweep(_as_typed(settings.merge, hydra), size=settings.figure_size)
    stored = _as_typed(settings.redraw, hydra)
    if stored.is_file() and stored.name != FILE_NAME:
        raise ValueError(f"redraw must name a run's directory or its {FILE_NAME}, not {stored}")
    directory = stored.parent if stored.is_file() else stored
    _outputs().report_run(directory, settings.export, settings.figure_size)


def _print_warnings(texts: Iterable[str]) -> None:
    for text in dict.fromkeys(texts):
        print(f"warning: {text}")


def _as_typed(path: Any, hydra: Any) -> Path:
    """Resolve a path from where the command was typed, which `hydra.job.chdir` leaves."""
    typed_in, given = Path(hydra.runtime.cwd), Path(os.path.expanduser(str(path)))
    return given if typed_in == Path.cwd() else typed_in / given


def _with_paths_as_typed(values: dict[str, Any], hydra: Any) -> dict[str, Any]:
    values = copy.deepcopy(values)
    for holder in (values, values.get("paper") or {}):
        if isinstance(scenario := holder.get("scenario"), dict):
            for key in filter(scenario.get, SCENARIO_PATHS):
                scenario[key] = str(_as_typed(scenario[key], hydra))
    return values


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
