"""Running studies chunk by chunk in a directory, going on from whatever is there."""

import contextlib
import functools
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jcran.base import input_warnings
from jcran.base.storage import remove_partial
from jcran.compute import execution
from jcran.simulation import (
    diagnosis,
    host_code,
    probes,
    processes,
    results,
    sizing,
    targets,
    unused,
    upgrade_runs,
)
from jcran.simulation.checkpoint import Chunks, claim
from jcran.simulation.chunk import ChunkSolver, Rerun
from jcran.simulation.pacing import Pacer
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.progress import progress_bar
from jcran.simulation.study import Study

if TYPE_CHECKING:
    import xarray as xr

_FINISHED, _STOPPED = (0, 0), (-1, -1)


class Run(NamedTuple):
    """Studies that fit in memory, in a directory that is theirs. The dictionaries go by study."""

    directory: Path
    solvers: dict[str, ChunkSolver]
    largest_chunks: dict[str, int]
    description: list[str]
    warnings: dict[str, list[str]]


@contextlib.contextmanager
def _or_stop_followers() -> Iterator[None]:
    """Stop the other processes if the leader's own work fails while they wait."""
    try:
        yield
    except Exception:
        processes.from_leader(_STOPPED)
        raise


def _agreed_solvers(plans: dict[str, Plan]) -> dict[str, ChunkSolver]:
    solvers = {name: ChunkSolver(plan) for name, plan in plans.items()}
    processes.require_agreement(
        lambda: [(solver.identity(), host_code.sources(solver)) for solver in solvers.values()]
    )
    return solvers


@contextlib.contextmanager
def lead(directory: Path, plans: dict[str, Plan], warnings: Sequence[str]) -> Iterator[Run]:
    """Check the studies, then hold the directory. `warnings` are the caller's, about them all."""
    run = Run(directory, _agreed_solvers(plans), {}, [], {})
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
                    *unused.unit_warnings(plan),
                    *diagnosis.narrow_link_warnings(run.solvers[name], trained=False),
                    *unused.of_sites_file(plan),
                    *inspection.warnings,
                    *sizing.memory_warnings(plan, run.largest_chunks[name]),
                ]
            stack.enter_context(claim(directory, run.solvers))
            host_code.check(directory, run.solvers)
        yield run


def compute(
    run: Run, config: dict[str, Any], progress: bool, interval: targets.MeanInterval | None = None
) -> list[diagnosis.Failures]:
    """Do the missing drops, then write results.nc with `config` among its attributes.

    A plan with targets needs `interval`, which its search applies to the drops' rates.
    """
    plans = {name: solver.plan for name, solver in run.solvers.items()}
    chunks = {name: Chunks(run.directory, name) for name in plans}
    total = sum(plan.drops * plan.tasks_a_drop for plan in plans.values())
    done = sum(
        (stop - start) * plan.tasks_a_drop
        for name, plan in plans.items()
        for start, stop in chunks[name].spans()
    )
    searched = {}
    with progress_bar(total, done, progress, jax.process_count()) as bar:
        for name, solver in run.solvers.items():
            solver.progress = bar
            pacer = Pacer(solver.plan, run.largest_chunks[name], solver.padded_drops > 0)
            _compute_missing(solver, chunks[name], pacer)
            searched[name] = _search(run, name, interval)
            if solver.plan.upgrade is not None:
                completed = functools.partial(_completed, run, name)
                searched[name] |= upgrade_runs.search(solver, chunks[name], completed)
    with _or_stop_followers():
        failures = {name: diagnosis.count_failures(plans[name], chunks[name]) for name in chunks}
        warnings = {
            name: [
                *run.warnings[name],
                *diagnosis.narrow_link_warnings(solver, trained=True),
                *failures[name].warnings(),
            ]
            for name, solver in run.solvers.items()
        }
        results.write(run.directory, run.solvers, config, warnings, searched)
    processes.from_leader(_FINISHED)
    return list(failures.values())


def _compute_missing(solver: ChunkSolver, chunks: Chunks, pacer: Pacer) -> None:
    def clock() -> float:
        return time.monotonic() - solver.progress.compiling_seconds

    with _or_stop_followers():
        solver.train()
    for start, end in chunks.missing(solver.plan.drops):
        while start < end:
            span, began = processes.from_leader((start, min(start + pacer.size, end))), clock()
            rows = processes.compute_together(solver.compute, span, solver.plan.double)
            pacer.record(span[1] - start, clock() - began)
            with _or_stop_followers():
                host_code.record(chunks.run, solver)
                chunks.save(span, rows)
            start = span[1]
    processes.from_leader(_FINISHED)


def _search(run: Run, name: str, interval: targets.MeanInterval | None) -> dict[str, Any]:
    """Find the fronthaul for each of a study's targets, as variables of its results."""
    plan, found = run.solvers[name].plan, {}
    schemes, realisation = list(plan.cases), np.arange(plan.drops)
    realisation //= plan.source.samples_per_realisation
    for scheme, target in plan.targets.items():
        assert interval is not None
        with _or_stop_followers():
            rival = probes.read_rival(plan, Chunks(run.directory, name), target)
        found[scheme] = targets.search(
            functools.partial(_probe, run, name, schemes.index(scheme)),
            targets.candidates_mbps(plan, scheme),
            scheme.quantization.quantizer.integer_bits,
            target.rate_mbps,
            rival,
            lambda samples: interval(samples, realisation),
        )
    processes.from_leader(_FINISHED)
    return targets.as_variables(plan, found)


def _probe(run: Run, name: str, scheme_index: int, candidate_index: int) -> targets.Solved:
    """Solve the drops that the directory does not yet hold at that candidate."""
    probe = probes.Probe(run.solvers[name], scheme_index, candidate_index)
    chunks = _completed(run, name, probe, (scheme_index + 1, candidate_index))  # 0 means finished
    with _or_stop_followers():
        return probes.read(probe.plan, chunks)


def _completed(run: Run, name: str, probe: Rerun, word: tuple[int, int] = _FINISHED) -> Chunks:
    """A further solver's chunks, with no drop missing. `word` tells other processes of it."""
    plan, chunks = probe.plan, Chunks(run.directory, f"{name}/{probe.folder}")
    if missing := sum(stop - start for start, stop in chunks.missing(plan.drops)):
        with _or_stop_followers():
            remove_partial(chunks.directory)
            pacer = Pacer(plan, sizing.choose_chunk_size(plan), probe.padded_drops > 0)
        probe.progress.extend(missing * plan.tasks_a_drop)
        processes.from_leader(word)
        _compute_missing(probe, chunks, pacer)
    return chunks


def follow(plans: dict[str, Plan]) -> None:
    """What every process but the first does: its share of each chunk that the first names."""
    for solver in _agreed_solvers(plans).values():
        _follow_chunks(solver)
        while (word := _next_word()) != _FINISHED:
            _follow_chunks(probes.Probe(solver, word[0] - 1, word[1]))
    # JAX kills a process that is still at work five minutes after another has left.
    _next_word()


def _follow_chunks(solver: ChunkSolver) -> None:
    # The first process meets the same error, and reports it.
    with contextlib.suppress(ValueError):
        solver.train()
    while (span := _next_word()) != _FINISHED:
        processes.compute_together(solver.compute, span, solver.plan.double)


def _next_word() -> tuple[int, int]:
    if (word := processes.from_leader(_FINISHED)) == _STOPPED:
        raise ValueError("process 0 stopped the run, and says why")
    return word


def simulate(
    study: Study, directory: str | os.PathLike[str] | None = None, progress: bool = False
) -> "xr.Dataset":
    """Run every scheme of a study at every capacity, on the same drops.

    Doubtful input and failed drops each give an `InputWarning`, which the results also keep.

    Args:
        study: What to run.
        directory: Where to store the run. The same call then resumes it, or adds more drops.
        progress: Whether to show a progress bar.

    Returns:
        The results, with `rate_mbps` over [scheme, fronthaul_mbps, drop, user], and each drop's
        `status`. See `summarize`.
    """
    if jax.process_count() > 1:
        raise ValueError("simulate runs in one process: spread a run with the jcran command")
    plan = make_plan(study)
    with (
        tempfile.TemporaryDirectory() as scratch,
        lead(Path(directory or scratch), {"main": plan}, unused.of_study(plan)) as run,
    ):
        input_warnings.warn(run.warnings["main"])
        compute(run, plan.config(), progress)
        stored = results.load_results(run.directory)
        input_warnings.warn(results.stored_warnings(stored)[len(run.warnings["main"]) :])
        return stored
