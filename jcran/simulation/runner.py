"""Running studies chunk by chunk in a directory, going on from whatever is there."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

from jcran.network.parameters import FileScenario, Network
from jcran.problem import Problem
from jcran.simulation import processes, results
from jcran.simulation.checkpoint import Chunks, claim
from jcran.simulation.engine import Engine
from jcran.simulation.sizing import choose_chunk_size
from jcran.simulation.study import Plan, Study, make_plan

if TYPE_CHECKING:
    import xarray as xr

_FINISHED, _STOPPED = (0, 0), (-1, -1)


@contextlib.contextmanager
def lead(directory: Path, plans: dict[str, Plan]) -> Iterator[dict[str, int]]:
    """Check that the studies fit, then hold the directory. Yields their chunk sizes."""
    processes.require_agreement(lambda: [plan.identity() for plan in plans.values()])
    with contextlib.ExitStack() as stack:
        try:
            sizes = {name: choose_chunk_size(plan) for name, plan in plans.items()}
            for plan in plans.values():
                plan.source.check()
            stack.enter_context(claim(directory, plans))
        except (ValueError, OSError):
            processes.from_leader(_STOPPED)
            raise
        yield sizes


def compute(
    directory: Path,
    plans: dict[str, Plan],
    sizes: dict[str, int],
    config: dict[str, Any],
    progress: bool,
) -> None:
    """Do the missing drops, then write results.nc with `config` among its attributes."""
    todo = {
        name: Chunks(directory, name).missing(plan.drops, sizes[name])
        for name, plan in plans.items()
    }
    total = sum(plan.drops * plan.case_count for plan in plans.values())
    left = sum(
        (stop - start) * plans[name].case_count for name in todo for start, stop in todo[name]
    )
    with tqdm(
        total=total, initial=total - left, unit="case", disable=not progress, smoothing=0
    ) as bar:

        def advance(cases: int) -> None:
            bar.update(min(cases * jax.process_count(), total - bar.n))

        engines = {name: Engine(plan, advance) for name, plan in plans.items()}
        for name, engine in engines.items():
            for span in todo[name]:
                rows = processes.compute_together(
                    engine.compute, processes.from_leader(span), engine.plan.double
                )
                try:
                    Chunks(directory, name).save(span, rows)
                except OSError:
                    processes.from_leader(_STOPPED)
                    raise
            processes.from_leader(_FINISHED)
    results.write(directory, engines, config)


def follow(plans: dict[str, Plan]) -> None:
    """What every process but the first does: its share of each chunk that the first names."""
    processes.require_agreement(lambda: [plan.identity() for plan in plans.values()])
    for plan in plans.values():
        engine = Engine(plan)
        while (span := processes.from_leader(_FINISHED)) != _FINISHED:
            if span == _STOPPED:
                raise ValueError("process 0 stopped the run, and says why")
            processes.compute_together(engine.compute, span, plan.double)


def simulate(
    study: Study, directory: str | os.PathLike[str] | None = None, progress: bool = False
) -> "xr.Dataset":
    """Run a study and return its results. Given a directory, the run is stored and can resume."""
    if jax.process_count() > 1:
        raise ValueError("simulate runs in one process: spread a run with the jcran command")
    plans = {"main": make_plan(study)}
    with (
        tempfile.TemporaryDirectory() as scratch,
        lead(place := Path(directory or scratch), plans) as sizes,
    ):
        compute(place, plans, sizes, dataclasses.asdict(plans["main"].study), progress)
        return results.load_results(place)


def draw_problem(
    scenario: Network | FileScenario, fronthaul_mbps: float, drops: int | None, seed: int = 0
) -> Problem:
    """The first drops that a study of this scenario and seed sees, as a batch in milliwatts."""
    plan = make_plan(Study(scenario, fronthaul_mbps=(fronthaul_mbps,), drops=drops, seed=seed))
    drawn = plan.source.draw(0, plan.drops)
    capacity = (
        Engine(plan).capacities_mbps(plan.study.schemes[0])[0] / plan.study.scenario.bandwidth_mhz
    )
    _, users, antennas, _ = plan.source.shape
    power = np.repeat(drawn.power_mw[:, None], users, 1)
    return Problem(
        drawn.channel, power, drawn.noise_mw[..., None, None] * np.eye(antennas), capacity
    )
