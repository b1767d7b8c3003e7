"""A study's drops as a `Problem`, for work outside a study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcran.base import checks, input_warnings, schema
from jcran.compute import execution
from jcran.network.parameters import Scenario
from jcran.problem import Problem
from jcran.schemes.csi import CSI_KINDS
from jcran.schemes.scheme import Scheme
from jcran.simulation import diagnosis
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.plan import make_plan
from jcran.simulation.study import Study


def draw_problem(
    scenario: Scenario,
    fronthaul_mbps: float | Sequence[float] | None,
    drops: int | None,
    seed: int = 0,
    streams: int = 1,
    *,
    clustering: str = "none",
    cluster_size: int | None = None,
    csi: str = "estimated",
) -> Problem:
    """The first drops that a study of this scenario and seed sees.

    Args:
        scenario: A generated `Network` or `CellFree`, or a `FileScenario`.
        fronthaul_mbps: The mean capacity of a link, or a list of F of them. None takes the
            capacities of a sites file as they stand.
        drops: How many. None takes all of a file's, or generates 100.
        seed: A drop depends on this and its own index alone.
        streams: Data streams a user.
        clustering: With `cluster_size`, as in `Scheme`: it gives the problem its `clusters`.
        csi: With pilots, `estimated` gives the estimates and their `channel_error`, and `perfect`
            the true channels.

    Returns:
        A batch of shape [drops], or [F, drops] for a list, which keeps its order. Power and noise
        are in milliwatts, and capacity is fronthaul_mbps / bandwidth_mhz bits per complex sample.
        Several fading draws add a last batch axis.
    """
    precision = "float64" if execution.has_float64() else "float32"
    values: dict[str, Any] = dict(
        fronthaul_mbps=fronthaul_mbps, drops=drops, seed=seed, streams=streams
    )
    checks.one_of("csi", csi, [name for name, row in CSI_KINDS.items() if not row.ignores_error])
    # The linear receiver takes any clusters.
    asked = dict(receiver="mmse", clustering=clustering, cluster_size=cluster_size, csi=csi)
    values |= dict(scenario=scenario, precision=precision, schemes=[schema.build(Scheme, asked)])
    study = schema.build(Study, values)
    plan = make_plan(study)
    # Beside a scheme that estimates, so that the keys of the pilots do not count as unused.
    estimating = {dataclasses.replace(s, csi=Scheme.csi): mbps for s, mbps in plan.cases.items()}
    judged = dataclasses.replace(plan, cases=plan.cases | estimating)
    input_warnings.warn(
        diagnosis.unused_key_warnings(judged)
        + diagnosis.unit_warnings(judged)
        + plan.source.inspect(plan.drops).warnings
    )
    (scheme, *_), solver, draws = plan.cases, ChunkSolver(plan), plan.source.fading_draws
    drawn = scheme.known_of(plan.source.draw(0, plan.drops, range(draws)))
    groups, arrays = jnp.asarray(solver.shared(scheme).groups), drawn.known()
    with jax.enable_x64(plan.double):
        arrays["clusters"] = jax.vmap(lambda drop: scheme.clusters(drop, groups))(drawn)
    _, users, antennas, _ = plan.source.shape
    arrays["power"] = np.repeat(drawn.power_mw[:, None], users, 1)
    arrays["noise"] = drawn.noise_mw[..., None, None] * np.eye(antennas)
    batch = (plan.drops, draws) if draws > 1 else (plan.drops,)
    arrays = jax.tree.map(lambda leaf: np.reshape(leaf, batch + leaf.shape[1:]), arrays)
    rows = [plan.fronthaul_mbps.index(mean) for mean in study.fronthaul_mbps or plan.fronthaul_mbps]
    capacity = solver.capacities_mbps(scheme)[rows] / study.scenario.bandwidth_mhz
    capacity = capacity.reshape(len(rows), *(1,) * len(batch), -1)
    return Problem(
        **arrays,
        capacity=capacity if np.ndim(values["fronthaul_mbps"]) else capacity.ravel(),
        streams=study.streams,
    )
