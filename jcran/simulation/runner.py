"""Running studies chunk by chunk in a directory, going on from whatever is there."""

import contextlib
import dataclasses
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jcran.base import input_warnings
from jcran.compute import execution
from jcran.network.parameters import FileScenario, Network
from jcran.problem import Problem
from jcran.simulation import diagnosis, processes, results, sizing
from jcran.simulation.checkpoint import Chunks, claim
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.pacing import Pacer
from jcran.simulation.progress import progress_bar
from jcran.simulation.study import Plan, Study, make_plan

if TYPE_CHECKING:
    import xarray as xr

_FINISHED, _STOPPED = (0, 0), (-1, -1)


class Run(NamedTuple):
    """Studies that fit in memory, in a directory that is theirs. The dictionaries go by study."""

    directory: Path
    plans: dict[str, Plan]
    largest_chunks: dict[str, int]
    description: list[str]
    warnings: dict[str, list[str]]


@contextlib.contextmanager
def _or_stop_followers() -> Iterator[None]:
    """For the leader's own work, during which the others are waiting for its next word."""
    try:
        yield
    except Exception:
        processes.from_leader(_STOPPED)
        raise


@contextlib.contextmanager
def lead(directory: Path, plans: dict[str, Plan], warnings: Sequence[str]) -> Iterator[Run]:
    """Check the studies, then hold the directory. `warnings` are the caller's, about them all."""
    processes.require_agreement(lambda: [plan.identity() for plan in plans.values()])
    run = Run(directory, plans, {}, [], {})
    with contextlib.ExitStack() as stack:
        with _or_stop_followers():
            for name, plan in plans.items():
                execution.check_precision(plan.double)
                run.largest_chunks[name] = sizing.choose_chunk_size(plan)
            for name, plan in plans.items():
                inspection = plan.source.inspect(plan.drops)
                run.description.extend(inspection.description)
                run.warnings[name] = [
                    *warnings,
                    *diagnosis.unit_warnings(plan),
                    *inspection.warnings,
                    *sizing.memory_warnings(plan, run.largest_chunks[name]),
                ]
            stack.enter_context(claim(directory, plans))
        yield run


def compute(run: Run, config: dict[str, Any], progress: bool) -> list[diagnosis.Failures]:
    """Do the missing drops, then write results.nc with `config` among its attributes."""
    chunks = {name: Chunks(run.directory, name) for name in run.plans}
    total = sum(plan.drops * plan.case_count for plan in run.plans.values())
    done = sum(
        (stop - start) * plan.case_count
        for name, plan in run.plans.items()
        for start, stop in chunks[name].spans()
    )
    with progress_bar(total, done, progress, jax.process_count()) as bar:
        engines = {name: ChunkSolver(plan, bar) for name, plan in run.plans.items()}
        for name, engine in engines.items():
            _compute_missing(engine, chunks[name], Pacer(engine.plan, run.largest_chunks[name]))
    with _or_stop_followers():
        failures = {
            name: diagnosis.count_failures(run.plans[name], chunks[name]) for name in chunks
        }
        warnings = {name: run.warnings[name] + failures[name].warnings() for name in chunks}
        results.write(run.directory, engines, config, warnings)
    processes.from_leader(_FINISHED)
    return list(failures.values())


def _compute_missing(engine: ChunkSolver, chunks: Chunks, pacer: Pacer) -> None:
    def clock() -> float:
        return time.monotonic() - engine.progress.compiling_seconds

    with _or_stop_followers():
        engine.train()
    for start, end in chunks.missing(engine.plan.drops):
        while start < end:
            span, began = processes.from_leader((start, min(start + pacer.size, end))), clock()
            rows = processes.compute_together(engine.compute, span, engine.plan.double)
            pacer.record(span[1] - start, clock() - began)
            with _or_stop_followers():
                chunks.save(span, rows)
            start = span[1]
    processes.from_leader(_FINISHED)


def follow(plans: dict[str, Plan]) -> None:
    """What every process but the first does: its share of each chunk that the first names."""
    processes.require_agreement(lambda: [plan.identity() for plan in plans.values()])
    for plan in plans.values():
        engine = ChunkSolver(plan)
        # The first process meets the same error, and reports it.
        with contextlib.suppress(ValueError):
            engine.train()
        while (span := _next_word()) != _FINISHED:
            processes.compute_together(engine.compute, span, plan.double)
    # JAX kills a process that is still at work five minutes after another has left.
    _next_word()


def _next_word() -> tuple[int, int]:
    if (word := processes.from_leader(_FINISHED)) == _STOPPED:
        raise ValueError("process 0 stopped the run, and says why")
    return word


def simulate(
    study: Study, directory: str | os.PathLike[str] | None = None, progress: bool = False
) -> "xr.Dataset":
    """Run a study and return its results. Given a directory, the run is stored and can resume.

    Doubtful input and failed drops each give an `InputWarning`, which the results also keep.
    """
    if jax.process_count() > 1:
        raise ValueError("simulate runs in one process: spread a run with the jcran command")
    plan = make_plan(study)
    with (
        tempfile.TemporaryDirectory() as scratch,
        lead(
            Path(directory or scratch), {"main": plan}, diagnosis.unused_key_warnings(plan)
        ) as run,
    ):
        input_warnings.warn(run.warnings["main"])
        (failures,) = compute(run, dataclasses.asdict(plan.study), progress)
        input_warnings.warn(failures.warnings())
        return results.load_results(run.directory)


def draw_problem(
    scenario: Network | FileScenario, fronthaul_mbps: float, drops: int | None, seed: int = 0
) -> Problem:
    """The first drops that a study of this scenario and seed sees, as a batch in milliwatts."""
    precision = "float64" if execution.has_float64() else "float32"
    plan = make_plan(
        Study(
            scenario, fronthaul_mbps=(fronthaul_mbps,), drops=drops, seed=seed, precision=precision
        )
    )
    input_warnings.warn(
        diagnosis.unused_key_warnings(plan)
        + diagnosis.unit_warnings(plan)
        + plan.source.inspect(plan.drops).warnings
    )
    drawn = plan.source.draw(0, plan.drops)
    capacity = (
        ChunkSolver(plan).capacities_mbps(plan.study.schemes[0])[0]
        / plan.study.scenario.bandwidth_mhz
    )
    _, users, antennas, _ = plan.source.shape
    power = np.repeat(drawn.power_mw[:, None], users, 1)
    return Problem(
        drawn.channel, power, drawn.noise_mw[..., None, None] * np.eye(antennas), capacity
    )
