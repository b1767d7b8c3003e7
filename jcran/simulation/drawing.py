"""A study's drops as a `Problem`: for the study itself, and for work outside it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jcran.base import checks, input_warnings, schema
from jcran.base.batches import broadcast
from jcran.compute import execution
from jcran.network import link_budget
from jcran.network.drop import Drop
from jcran.network.parameters import Scenario
from jcran.precoding import records as downlink
from jcran.problem import BY_SUBBAND, RANKS, Problem, with_subbands
from jcran.schemes.choices import CSI_KINDS
from jcran.schemes.scheme import Scheme
from jcran.simulation import unused
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import Study


def problem_of(
    plan: Plan,
    scheme: Scheme,
    drops: Drop,
    capacities_mbps: Float[np.ndarray, "means L"],
    weights: Float[np.ndarray, "drops K"],
) -> Any:
    """The batch [problems, means] that a scheme solves, in milliwatts, without copying channels.

    Consecutive samples of `drops` are the subbands of one problem, where the scheme joins them.
    """
    if scheme.is_downlink:
        return _downlink_problem(plan, drops, capacities_mbps, weights)
    estimate = drops.estimate if scheme.csi_row.from_pilots else None
    (channel, error), capacity = (
        estimate or (drops.channel, None),
        capacities_mbps / plan.study.scenario.bandwidth_mhz,
    )
    stations, users, antennas, _ = plan.source.shape
    with execution.keeping_dtypes():
        clusters = scheme.clusters(drops, plan.groups(scheme))
        of_drops = {
            "channel": execution.cast(channel, plan.double),
            "channel_error": error,
            "power": np.asarray(drops.power_mw)[:, None].repeat(users, 1),
            "noise": np.asarray(drops.noise_mw)[..., None, None] * np.eye(antennas),
            "weights": weights.repeat(len(channel) // len(weights), 0),
            "clusters": clusters,
        }
        if scheme.power_control_row.exponent:
            assert drops.prior is not None
            shares = scheme.power_control_row.shares(np.asarray(drops.prior.gain), clusters)
            of_drops["power"] = shares * of_drops["power"]
        joined = plan.joined_samples(scheme)
        arrays = {
            name: array.reshape(-1, 1, joined, *array.shape[1:])
            if joined > 1 and name in BY_SUBBAND
            else array[::joined, None]
            for name, array in of_drops.items()
            if array is not None
        }
        arrays["capacity"] = capacity[None]
        if plan.source.antennas is not None:
            arrays["antennas"] = plan.source.antennas[None, None]
        if scheme.split_row.per_drop:  # Only the sum of the capacities binds.
            arrays["capacity"], arrays["total_capacity"] = (
                np.full((1, 1, stations), np.inf),
                capacity.sum(1)[None],
            )
        size = None if clusters is None else scheme.largest_cluster or stations
        arrays = broadcast(arrays, with_subbands(RANKS, joined > 1))
        return Problem.unchecked(plan.study.streams, size, joined > 1, **arrays)


def _downlink_problem(
    plan: Plan,
    drops: Drop,
    capacities_mbps: Float[np.ndarray, "means L"],
    weights: Float[np.ndarray, "drops K"],
) -> downlink.Problem:
    scenario, weights = plan.study.scenario, weights.repeat(len(drops.channel) // len(weights), 0)
    noise_mw = np.full(weights.shape, link_budget.downlink_power_and_noise_mw(scenario)[1])
    noise_mw += 0 if drops.interference_mw is None else np.asarray(drops.interference_mw)
    with execution.keeping_dtypes():
        arrays = {
            "channel": execution.cast(drops.channel, plan.double)[:, None],
            "power": plan.source.bs_power_mw,
            "noise": noise_mw[:, None],
            "capacity": capacities_mbps / scenario.bandwidth_mhz,
            "weights": weights[:, None],
        }
        arrays = broadcast(arrays, downlink.Problem.RANKS)
    leaves = [arrays[name] for name in downlink.Problem.RANKS]
    return downlink.Problem.tree_unflatten((plan.study.streams,), leaves)


def statistics_of(plan: Plan, scheme: Scheme, drops: Drop, problem: Problem) -> dict[str, Any]:
    """What the scheme's method asks to know of the large-scale fading, in the problem's batch."""
    if not (names := scheme.method_row.wanted_statistics()):
        return {}
    plan.source.require_prior()
    if "pilots" in names and drops.pilot is None:
        raise ValueError(
            f"method {scheme.method_row.name} asks for pilots: set scenario.pilot_length"
        )
    joined = plan.joined_samples(scheme)
    prior, pilot = jax.tree.map(lambda leaf: np.asarray(leaf)[::joined], (drops.prior, drops.pilot))
    arrays = {"gains": prior.gain, "pilots": pilot}
    if "covariances" in names:
        arrays["covariances"] = prior.root @ prior.root.conj().swapaxes(-1, -2)
    return {
        name: np.broadcast_to(arrays[name][:, None], problem.batch_shape + arrays[name].shape[1:])
        for name in names
    }


def needs_prior(scheme: Scheme) -> bool:
    return bool(scheme.power_control_row.exponent or scheme.method_row.wanted_statistics())


def draw_weights(plan: Plan, start: int, stop: int) -> Float[np.ndarray, "drops K"]:
    scheduler, users = plan.study.scheduler, plan.source.shape[1]
    weights = np.broadcast_to(scheduler.weights or 1.0, (stop - start, users))
    if not scheduler.weight_spread:
        return weights
    seeds = ([plan.study.seed, drop] for drop in range(start, stop))
    draws = np.array([np.random.default_rng(seed).standard_normal(users) for seed in seeds])
    return weights * np.exp(scheduler.weight_spread * draws)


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
    limits: str = "band",
    link: str = "uplink",
) -> Any:
    """The first drops that a study of this scenario and seed sees.

    Args:
        scenario: A generated `Network` or `CellFree`, or a `FileScenario`.
        fronthaul_mbps: The mean capacity of a link, or a list of them. None takes the
            capacities of a sites file as they stand.
        drops: How many. None takes all of a file's, or generates 100.
        seed: A drop depends on this and its own index alone.
        streams: Data streams a user.
        clustering: With `cluster_size`, as in `Scheme`: it gives the problem its `clusters`.
        csi: With pilots, `estimated` gives the estimates and their `channel_error`, and `perfect`
            the true channels.
        limits: As in `Scheme`. The problem is wideband where that joins subbands or draws.
        link: `downlink` gives a `jcran.downlink.Problem` of the same channels.

    Returns:
        A batch of shape [drops], or [means, drops] for a list, which keeps its order. Power and
        noise are in milliwatts, and capacity is fronthaul_mbps / bandwidth_mhz bits per complex
        sample. Fading draws and subbands that are not joined each add a last batch axis.
    """
    precision = "float64" if execution.has_float64() else "float32"
    values: dict[str, Any] = dict(
        fronthaul_mbps=fronthaul_mbps, drops=drops, seed=seed, streams=streams
    )
    checks.one_of("csi", csi, [name for name, row in CSI_KINDS.items() if not row.ignores_error])
    # The linear receiver takes any clusters.
    asked = dict(
        receiver="mmse" if link == Scheme.link else Scheme.receiver,
        clustering=clustering,
        cluster_size=cluster_size,
        csi=csi,
    )
    asked |= dict(limits=limits, link=link)
    values |= dict(scenario=scenario, precision=precision, schemes=[schema.build(Scheme, asked)])
    study = schema.build(Study, values)
    plan = make_plan(study)
    # Beside a scheme that estimates, so that the keys of the pilots do not count as unused.
    estimating = {dataclasses.replace(s, csi=Scheme.csi): mbps for s, mbps in plan.cases.items()}
    judged = dataclasses.replace(plan, cases=plan.cases | estimating)
    input_warnings.warn(
        unused.of_study(judged)
        + unused.unit_warnings(judged)
        + plan.source.inspect(plan.drops).warnings
    )
    (scheme, *_), draws = plan.cases, plan.source.fading_draws
    drawn = jax.device_get(plan.source.draw(0, plan.drops, range(draws)))
    means = study.fronthaul_mbps or plan.fronthaul_mbps
    capacities = plan.untrained_mbps(scheme, means)
    problem = problem_of(plan, scheme, drawn, capacities[:1], draw_weights(plan, 0, plan.drops))
    apart = draws // plan.joined_draws(scheme), 1 if problem.wideband else plan.source.subbands
    batch = (plan.drops, *(size for size in apart if size > 1))
    arrays: Any = {
        name: np.array(array).reshape(batch + array.shape[2:])
        for name, array in problem.arrays().items()
    }
    capacity = capacities.reshape(len(means), *(1,) * len(batch), -1) / study.scenario.bandwidth_mhz
    arrays["capacity"] = capacity if np.ndim(values["fronthaul_mbps"]) else capacity.ravel()
    if scheme.is_downlink:
        return downlink.Problem(**arrays, streams=study.streams)
    return Problem(**arrays, streams=study.streams, wideband=problem.wideband)
