"""A study's drops as a `Problem`, for work outside a study."""

from collections.abc import Sequence

import numpy as np

from jcran.base import input_warnings, schema
from jcran.compute import execution
from jcran.network.parameters import FileScenario, Network
from jcran.problem import Problem
from jcran.simulation import diagnosis
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.plan import make_plan
from jcran.simulation.study import Study


def draw_problem(
    scenario: Network | FileScenario,
    fronthaul_mbps: float | Sequence[float],
    drops: int | None,
    seed: int = 0,
    streams: int = 1,
) -> Problem:
    """The first drops that a study of this scenario and seed sees.

    Args:
        scenario: A generated `Network`, or a `FileScenario`.
        fronthaul_mbps: The mean capacity of a link, or a list of F of them.
        drops: How many. None takes all of a file's, or generates 100.
        seed: A drop depends on this and its own index alone.
        streams: Data streams a user.

    Returns:
        A batch of shape [drops], or [F, drops] for a list, which keeps its order. Power and noise
        are in milliwatts, and capacity is fronthaul_mbps / bandwidth_mhz bits per complex sample.
    """
    precision = "float64" if execution.has_float64() else "float32"
    values = dict(fronthaul_mbps=fronthaul_mbps, drops=drops, seed=seed, streams=streams)
    study = schema.build(Study, values | dict(scenario=scenario, precision=precision))
    plan = make_plan(study)
    input_warnings.warn(
        diagnosis.unused_key_warnings(plan)
        + diagnosis.unit_warnings(plan)
        + plan.source.inspect(plan.drops).warnings
    )
    drawn = plan.source.draw(0, plan.drops)
    capacities_mbps = ChunkSolver(plan).capacities_mbps(plan.study.schemes[0])
    asked = capacities_mbps[[plan.study.fronthaul_mbps.index(x) for x in study.fronthaul_mbps]]
    _, users, antennas, _ = plan.source.shape
    return Problem(
        drawn.channel,
        power=np.repeat(drawn.power_mw[:, None], users, 1),
        noise=drawn.noise_mw[..., None, None] * np.eye(antennas),
        capacity=(asked[:, None] if np.ndim(fronthaul_mbps) else asked[0])
        / study.scenario.bandwidth_mhz,
        streams=study.streams,
    )
