"""A batch of problems through a scheduler's slots, and the rows of results that this gives."""

import dataclasses
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from jcran.api import kernels
from jcran.api.batch import Drops
from jcran.base.checks import Tensor
from jcran.compute import execution
from jcran.compute.execution import Calls
from jcran.methods.method import STATISTICS_USER_AXES, Options
from jcran.optimisation.ascent import trim_history
from jcran.precoding import records as downlink
from jcran.problem import BY_SUBBAND, Problem
from jcran.simulation.ergodic import Rows
from jcran.simulation.schedulers import Slots
from jcran.solution import Schedule, Solution


@dataclasses.dataclass(frozen=True)
class SlotSolver:
    """Solves the slots of one scheme.

    Attributes:
        data_share: The share of the samples that pilots leave.
    """

    options: Options
    slots: Slots
    bandwidth_mhz: float
    data_share: float
    save_designs: bool

    def rows(self, drops: Drops, calls: Calls) -> Rows:
        """Each drop's results. A user's rate is its mean over all slots, idle ones included.

        Those of a wideband problem have a further batch axis, for its subbands.
        """
        if self.slots.sharing is not None:
            found = kernels.schedule(drops, self.options, self.slots.sharing, calls)
            return self._of_schedule(drops.problem, found)
        in_turn = partial(self._in_turn, calls=calls)
        if self.slots.count == 1 or self.options.method.on_host:
            return in_turn(drops)
        return execution.in_parts(in_turn, drops, len(drops.problem.batch_shape))

    def of_slot(self, drops: Drops, slot: int, sent_mbps: Float[np.ndarray, "*batch K"]) -> Drops:
        """The problem of the users who may send in a slot, at the scheduler's weights."""
        problem, statistics = drops
        problem = problem.with_arrays(weights=self.slots.weights(problem.weights, sent_mbps))
        senders = self.slots.senders(slot)
        if np.array_equal(senders, np.arange(self.slots.users)):
            return Drops(problem, statistics)
        statistics = {
            name: array.take(senders, STATISTICS_USER_AXES[name])
            for name, array in statistics.items()
        }
        with execution.keeping_dtypes():
            return Drops(problem.of_users(senders), statistics)

    @property
    def _mbps_a_bit(self) -> float:
        return self.bandwidth_mhz * self.data_share

    def _in_turn(self, drops: Drops, calls: Calls) -> Rows:
        problem, slots = drops.problem, []
        sent_mbps = np.zeros(problem.weights.shape, problem.channel.real.dtype)
        for slot in range(self.slots.count):
            told = calls if slot == self.slots.count - 1 else Calls(calls.size, calls.compiling)
            senders, own = self.slots.senders(slot), self.of_slot(drops, slot, sent_mbps)
            solution = kernels.solve(own, self.options, told)
            sent_mbps[..., senders] += solution.rates * self._mbps_a_bit
            slots.append(self._of_design(own.problem, solution, senders))
        axis = len(problem.batch_shape) + problem.wideband
        stacked = jax.tree.map(lambda *each: np.stack(each, axis), *slots)
        shares = np.full(stacked["status"].shape, 1 / self.slots.count, sent_mbps.dtype)
        rate_mbps = for_each_subband(problem, sent_mbps / self.slots.count)
        return {"rate_mbps": rate_mbps} | _over_slots(stacked, shares)

    def _of_schedule(self, problem: Problem, found: Schedule) -> Rows:
        """The rows of a schedule. Its history is a level line, since rounds are no iterations."""
        shares, senders = np.asarray(found.shares), self.slots.senders(0)
        for_each = jax.tree.map(
            lambda leaf: np.expand_dims(np.asarray(leaf), shares.ndim - 1),
            problem.with_arrays(channel=None, channel_error=None),
        )
        rows = {"rate_mbps": found.rates * self._mbps_a_bit}
        rows |= _over_slots(self._of_design(for_each, found.designs, senders), shares)
        iterations = (found.iterations / found.rounds).astype(shares.dtype)
        rows |= {"status": found.status, "iterations": iterations, "gap": found.gap}
        if self.options.stopping.history is not None:
            rows["history_mbps"] = self._history_mbps(problem, found.objective[..., None])
        return jax.device_get(rows | ({"share": shares} if self.save_designs else {}))

    def _of_design(self, problem: Problem, found: Solution, senders: Int[np.ndarray, " k"]) -> Rows:
        """What is stored of one slot's design."""
        loads, excess = found.fronthaul, found.fronthaul - problem.capacity
        if problem.total_capacity is not None:
            excess = (loads.sum(-1) - problem.total_capacity)[..., None]
        overload = np.maximum(np.fmax.reduce(excess, -1), 0).astype(loads.dtype)
        if problem.wideband and found.subband_fronthaul is not None:
            loads = found.subband_fronthaul
        rows = {
            "load_mbps": loads * self.bandwidth_mhz,
            "price": found.prices * self.data_share,
            "overload_mbps": overload * self.bandwidth_mhz,
            "iterations": found.iterations.astype(loads.dtype),
            "status": found.status,
        } | self._powers_mw(found, senders)
        if found.history is not None:
            # Only a joint scheme has a feasible design before its last. Others get a level line.
            values = found.history if self.options.joint else np.asarray(found.objective)[..., None]
            rows["history_mbps"] = self._history_mbps(problem, values)
        if self.save_designs:
            rows |= {"scheduled": np.broadcast_to(senders.astype(np.int32), found.rates.shape)}
            rows |= _stored_design(found, problem.DESIGN_NAMES)
        return {
            name: array if name in (*BY_SUBBAND, "load_mbps") else for_each_subband(problem, array)
            for name, array in jax.device_get(rows).items()
        }

    def _powers_mw(
        self, found: Solution | downlink.Solution, senders: Int[np.ndarray, " k"]
    ) -> Rows:
        if isinstance(found, downlink.Solution):
            return {"bs_power_mw": np.asarray(found.power)}
        sent = (np.abs(found.beamformers) ** 2).sum((-2, -1))
        power = np.zeros((*found.batch_shape, self.slots.users), sent.dtype)
        power[..., senders] = sent if found.subband_rates is None else sent.mean(-2)
        return {"power_mw": power}

    def _history_mbps(
        self, problem: Problem, objectives: Float[Tensor, "*batch n"]
    ) -> Float[np.ndarray, "*batch T"]:
        """The equivalent rate after each iteration. A single objective holds for all of them."""
        entries, weights = (
            int(self.options.stopping.max_iterations) + 1,
            np.asarray(problem.weights),
        )
        rates = self.options.model.utility.from_objective(weights, np.asarray(objectives))
        rates = rates * self._mbps_a_bit
        return rates.repeat(entries, -1) if rates.shape[-1] == 1 else trim_history(rates, entries)


def _stored_design(found: Solution | downlink.Solution, names: tuple[str, str]) -> Rows:
    """Complex arrays get a last axis for their two parts."""
    rows = {
        name: np.stack([(array := getattr(found, name)).real, array.imag], -1) for name in names
    }
    others = "decoding_order", "decompression_order", "compression_order", "bits"
    return rows | {name: array for name in others if (array := vars(found).get(name)) is not None}


def for_each_subband(problem: Problem, array: np.ndarray) -> np.ndarray:
    """Repeat a result of a wideband problem along a new last batch axis."""
    if not problem.wideband:
        return array
    axis = len(problem.batch_shape)
    return np.expand_dims(array, axis).repeat(problem.subbands, axis)


def _over_slots(slots: Rows, shares: Float[np.ndarray, "*batch slots"]) -> Rows:
    """Join the slots, each with its share of the time. Their designs stay apart."""
    axis, rows = shares.ndim - 1, dict(slots)
    for name in slots.keys() & {"load_mbps", "price", "history_mbps", "power_mw", "bs_power_mw"}:
        rows[name] = (slots[name] * shares[..., None]).sum(axis)
    rows["iterations"], rows["status"] = slots["iterations"].mean(axis), slots["status"].max(axis)
    # The slots after a failed one may have no loads, which must not hide why it failed.
    rows["overload_mbps"] = np.fmax.reduce(slots["overload_mbps"], axis)
    return rows
