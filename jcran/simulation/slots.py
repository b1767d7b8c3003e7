"""One scheme on one drop at one capacity: the loop over slots. Everything here is traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jcran.base.checks import Tensor
from jcran.drop import Settings, bound_drop, solve_drop
from jcran.model.whitening import Orders
from jcran.network import clustering
from jcran.network.generator import Drop
from jcran.problem import Problem
from jcran.simulation.study import Scheme
from jcran.solvers.stopping import Stopping


@dataclass(frozen=True)
class Shape:
    """What a kernel is compiled for. `served` users send from each of `cells` equal groups."""

    scheme: Scheme
    streams: int
    slots: int
    cells: int
    served: int
    proportional_fair: bool
    save_designs: bool


class Task(NamedTuple):
    """Capacities are in bits per sample. Under an adaptive split only their sum binds."""

    drop: Drop
    capacity: Float[Tensor, " L"]
    weights: Float[Tensor, " K"]


class Shared(NamedTuple):
    settings: Settings
    bandwidth_mhz: Float[Array, ""] | float
    initial_rate_mbps: Float[Array, ""] | float
    groups: Int[Tensor, " L"]


def to_problem(
    shape: Shape,
    task: Task,
    groups: Int[Tensor, " L"],
    users: Int[Array, " k"],
    weights: Float[Tensor, " K"],
) -> Problem:
    drop, scheme = task.drop, shape.scheme
    stations, _, antennas, _ = drop.channel.shape
    clusters = None
    if scheme.method == "baseline":
        clusters = clustering.disjoint(jnp.arange(stations), drop.serving[users])
    elif scheme.clustering == "user_centric":
        clusters = clustering.user_centric(drop.closeness[users], scheme.cluster_size)
    elif scheme.clustering != "none":
        clusters = clustering.disjoint(groups, drop.serving[users])
    adaptive = scheme.split == "adaptive"
    return Problem(
        channel=drop.channel[:, users],
        power=drop.power_mw,
        noise=drop.noise_mw[:, None, None] * jnp.eye(antennas, dtype=drop.channel.dtype)[None],
        capacity=jnp.full_like(task.capacity, jnp.inf) if adaptive else task.capacity,
        weights=weights[users],
        streams=shape.streams,
        clusters=clusters,
        total_capacity=task.capacity.sum() if adaptive else None,
        cluster_size=scheme.cluster_size,
    )


def _scheduled(shape: Shape, users: int, slot: Int[Array, ""]) -> Int[Array, " k"]:
    """The users that may send: each group's take turns, unless all are served at once."""
    group = users // shape.cells
    turn = (slot * shape.served + jnp.arange(shape.served)) % group
    return (group * jnp.arange(shape.cells)[:, None] + turn[None]).ravel()


def simulate_drop(shape: Shape, task: Task, shared: Shared) -> dict[str, Array]:
    """A drop's row of the results. A user's rate is its mean over all slots, idle ones included."""
    users, mhz = len(task.weights), jnp.asarray(shared.bandwidth_mhz)

    def run_slot(sent_mbps: Array, slot: Array) -> tuple[Array, Any]:
        chosen, weights = _scheduled(shape, users, slot), task.weights
        if shape.proportional_fair:
            weights = weights / (shared.initial_rate_mbps + sent_mbps)
        problem = to_problem(shape, task, shared.groups, chosen, weights)
        solution = solve_drop(problem, Orders(), shared.settings, shape.scheme.options)
        return sent_mbps.at[chosen].add(solution.rates * mhz), (solution, chosen)

    sent_mbps, (slots, chosen) = lax.scan(
        run_slot, jnp.zeros_like(task.weights), jnp.arange(shape.slots)
    )
    excess = slots.fronthaul - task.capacity[None]
    row = {
        "rate_mbps": sent_mbps / shape.slots,
        "load_mbps": slots.fronthaul.mean(0) * mhz,
        "price": slots.prices.mean(0),
        "overload_mbps": jnp.maximum(
            (excess.sum(1) if shape.scheme.split == "adaptive" else excess).max(), 0
        )
        * mhz,
        "iterations": slots.iterations.astype(mhz.dtype).mean(),
        "status": slots.status.max(),
    }
    if shape.save_designs:
        row |= {
            "scheduled": chosen,
            "beamformers": jnp.stack([slots.beamformers.real, slots.beamformers.imag], -1),
            "quantizers": jnp.stack([slots.quantizers.real, slots.quantizers.imag], -1),
            "decoding_order": slots.decoding_order,
            "decompression_order": slots.decompression_order,
        }
    return row


def bound_sum_rate(adaptive: bool, task: Task, stopping: Stopping) -> Float[Array, ""]:
    """The cut-set bound with every user present, in bits per sample. It holds for any schedule."""
    shape = Shape(
        Scheme(split="adaptive" if adaptive else "given"), 1, 1, 1, len(task.weights), False, False
    )
    everyone = jnp.arange(len(task.weights))
    return bound_drop(to_problem(shape, task, everyone, everyone, task.weights), stopping)
