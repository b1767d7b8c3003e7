"""The least fronthaul for rate targets.

One ascent moves the design and the capacities together, and so finds which links to raise. Then
`solve` is run along that direction, for the least step at which its design has the targets. So the
answer always rests on a design that has been scored exactly, whatever the options.
"""

import dataclasses
import inspect
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jcran.api import arguments, kernels
from jcran.api.batch import Drops
from jcran.api.solving import solve
from jcran.base import checks, input_warnings
from jcran.methods.method import Options
from jcran.methods.targets import ADMISSION
from jcran.model.quantizers.quantization import Quantization
from jcran.problem import Problem, amounts
from jcran.solution import Provision, Solution, Status

_Batch = TypeVar("_Batch")
_MOST_SOLVES, _NEWTON_SOLVES = 40, 6  # along one direction
_FORBIDDING = 1e3  # times its cost, for a link that a start is to do without
_LEAST_GAIN = 1e-3  # of the cost, for a further round of starts


def least_fronthaul(
    problem: Problem, target_rates: Any, cost: Any = None, **options: Any
) -> Provision:
    """Find the cheapest capacities, none below the problem's own, that give each user its target.

    The result is a local optimum, like that of `solve`. From `effort` 1 on, it also tries doing
    without each of the upgrades. It runs from Python, and not under JAX's transformations.

    Args:
        problem: One drop or a batch, with the capacities that exist. Its weights are not used.
        target_rates: In bits per complex sample; a scalar or [..., K]. A user with 0 is not served.
        cost: Of one more bit on each link; a scalar or [..., L], all positive. The default is 1.
        **options: Those of `solve`, but for `utility`, `start` and `history`.

    Returns:
        The capacities with their design, or else the users that no fronthaul would serve.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=0)
    >>> jcran.least_fronthaul(problem, 2).capacity.round(4)  # log2(15 / (16 / 2**2 - 1))
    array([2.3219])
    """
    if refused := sorted(options.keys() & {"utility", "start", "history"}):
        raise ValueError(f"least_fronthaul does not take {' or '.join(refused)}")
    of_solve = inspect.signature(solve).bind(problem, utility="min", **options)
    of_solve.apply_defaults()
    if checks.is_traced(problem, target_rates, cost):
        raise ValueError("least_fronthaul does not work inside jit, vmap or grad")
    with input_warnings.silenced():  # of links yet too narrow
        ready, drops = arguments.options_and_drops(**of_solve.arguments)
    if problem.total_capacity is not None or not ready.model.compression.achievable:
        raise ValueError(
            "least_fronthaul needs a limit for each link: no total_capacity, and no pooling"
        )
    stations, users = problem.channel.shape[-4:-2]
    costs = amounts("cost", 1.0 if cost is None else cost, stations, "L")
    checks.everywhere("cost", costs, lambda a: a > 0, "positive")
    wanted = drops.problem.with_arrays(weights=amounts("target_rates", target_rates, users, "K"))
    drops = Drops(wanted, drops.arrays | {"cost": costs}).broadcast()
    shape = drops.problem.batch_shape
    flat = jax.tree.map(
        lambda leaf: np.reshape(leaf, (-1, *leaf.shape[len(shape) :])), jax.device_get(drops)
    )
    found = _Search(
        flat.problem, flat.arrays["cost"], flat.arrays.get("decompression_order"), ready
    ).run()
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


def _put(whole: _Batch, drops: Int[np.ndarray, " n"], part: _Batch) -> _Batch:
    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old = np.array(old)
        old[drops] = new
        return old

    return jax.tree.map(put, whole, part)


class _Search:
    """The cheapest design so far of each drop of a flat batch, whose weights are the targets."""

    def __init__(
        self, problem: Problem, cost: Float[np.ndarray, "n L"], order: Any, options: Options
    ) -> None:
        self.problem, self.cost, self.order, self.options = problem, cost, order, options
        self.every = np.arange(len(problem))
        self.best = self._solve(self.every, problem.capacity)
        self.added = np.zeros(problem.capacity.shape)
        self.integer_bits = options.model.quantization.quantizer.integer_bits

    def run(self) -> Provision:
        limiting = np.zeros(self.problem.weights.shape, bool)
        if (short := self.every[~(self._level(self.every, self.best) >= 1)]).size:
            limiting[short] = self._without_limits(short)
            self._cheapen(short[self._level(short, self.best[short]) >= 1])
        feasible = self._level(self.every, self.best) >= 1
        failed = self.best.status == Status.FAILED
        added = np.where(feasible[:, None], self.added, np.where(failed[:, None], np.nan, np.inf))
        capacity, spent = np.asarray(self.problem.capacity) + added, (self.cost * added).sum(1)
        return Provision(
            capacity, feasible, self.best, spent, limiting & ~(feasible | failed)[:, None]
        )

    def _without_limits(self, drops: Int[np.ndarray, " n"]) -> Bool[np.ndarray, "n K"]:
        """Solve with unlimited links. Returns the users who must be left out even then."""
        unlimited, targets = np.full(self.added[drops].shape, np.inf), self.problem.weights[drops]
        found, left_out = self._solve(drops, unlimited), np.zeros(targets.shape, bool)
        if (short := np.flatnonzero(self._level(drops, found) < 1)).size:
            admission = Options(ADMISSION, self.options.model, self.options.stopping)
            problem = self.problem[drops[short]].with_arrays(capacity=unlimited[short])
            admitted = kernels.solve(Drops(problem, {}), admission)
            left_out[short] = ~(admitted.rates >= targets[short])
            if self.options.joint and (all_in := ~left_out[short].any(1)).any():
                again = self._solve(
                    drops[short[all_in]], unlimited[short[all_in]], admitted[all_in]
                )
                found = _put(found, short[all_in], again)
        self._take(drops, found)
        # The joint design may serve all where the caller's method does not.
        return np.where(left_out.any(1, keepdims=True), left_out, found.rates < targets)

    def _cheapen(self, drops: Int[np.ndarray, " n"]) -> None:
        """Start with bits on every link, and then without each upgrade for as long as that pays."""
        if not drops.size:
            return
        self._from_start(drops, self.cost[drops])
        again = drops[: len(drops) * bool(self.options.effort)]
        while again.size:
            before, upgraded = self._spent(again), self.added[again] > 0
            for link in np.flatnonzero(upgraded.any(0)):
                some = again[upgraded[:, link]]
                cost = self.cost[some]
                cost[:, link] *= _FORBIDDING
                self._from_start(some, cost)
            again = again[self._spent(again) < (1 - _LEAST_GAIN) * before]
        if self.integer_bits:
            self._remove_spare_bits(drops)

    def _from_start(self, drops: Int[np.ndarray, " n"], cost: Float[np.ndarray, "n L"]) -> None:
        problem, model, best = self.problem[drops], self.options.model, self.best[drops]
        if model.quantization.per_antenna:  # whose fixed bits could not follow the capacities
            ideal = Quantization(max_dimensions=model.quantization.max_dimensions)
            model = dataclasses.replace(model, quantization=ideal)
        even = 2 * problem.weights.sum(1, keepdims=True) / self.added.shape[1]
        arrays = {"cost": cost, "first_bits": np.maximum(problem.capacity, even)}
        arrays |= {name: getattr(best, name) for name in ("decoding_order", "decompression_order")}
        if self.order is None:  # Wyner-Ziv saves most on the links that come last.
            worth = np.where(self.added[drops] > 0, cost, 0)
            arrays["decompression_order"] = np.lexsort((-problem.capacity, worth)).astype(np.int32)
        steering = Options(ADMISSION, model, self.options.stopping)
        added, design = kernels.cheapest_capacities(Drops(problem, arrays), steering)
        promising = (self.cost[drops] * added).sum(1) < (1 - _LEAST_GAIN) * self._spent(drops)
        if promising.any():
            start = dataclasses.replace(
                best,
                beamformers=design[0],
                quantizers=design[1],
                decompression_order=arrays["decompression_order"],
            )
            self._along(drops[promising], np.asarray(added)[promising], start[promising])

    def _along(
        self, drops: Int[np.ndarray, " n"], added: Float[np.ndarray, "n L"], start: Solution
    ) -> None:
        """Find the least multiple of `added` that will do, by Newton's method or bisection."""
        added = np.where(added.any(1, keepdims=True), added, 1e-3)
        double = self.problem.channel.dtype == complex
        precision = 1e-2 if self.integer_bits else 1e-6 if double else 1e-3
        low, high, step = np.zeros(len(drops)), np.full(len(drops), np.inf), np.ones(len(drops))
        for count in range(_MOST_SOLVES):
            # Where those links alone do not suffice, all others are raised too.
            extra = step[:, None] * added + (np.maximum(step - 2, 0) * added.max(1))[:, None]
            found = self._solve(drops, self.problem.capacity[drops] + extra, start)
            level = self._level(drops, found)
            self._keep_cheaper(drops, found)
            low, high = np.where(level >= 1, low, step), np.where(level >= 1, step, high)
            with np.errstate(all="ignore"):
                newton = step + (1 - level) / (found.prices * added).sum(1)
            newton = np.nan_to_num(newton, posinf=0, neginf=0)
            trusted = (count < _NEWTON_SOLVES and not self.integer_bits) & (newton > low)
            done = (high - low < precision * step) | (trusted & (high - newton < precision * step))
            done |= (level < 1) & ((self.cost[drops] * extra).sum(1) > self._spent(drops))
            newton += precision * step / 2
            halved = np.where(np.isfinite(high), (low + high) / 2, 1.5 * step)
            step = np.where(trusted & (newton < np.minimum(high, 2 * step)), newton, halved)
            if done.all():
                return
            start = _put(start, (usable := np.flatnonzero(level > 0)), found[usable])
            drops, added, start = drops[~done], added[~done], start[~done]
            low, high, step = low[~done], high[~done], step[~done]

    def _remove_spare_bits(self, drops: Int[np.ndarray, " n"]) -> None:
        """Lower each upgraded link by one step of its integer bits, for as long as that will do."""
        for link in range(self.added.shape[1]):
            some = drops
            while (some := some[self.added[some, link] > 0]).size:
                added, before = self.added[some], self._spent(some)
                added[:, link] = np.maximum(added[:, link] - 0.02, 0)
                self._keep_cheaper(some, self._solve(some, self.problem.capacity[some] + added))
                some = some[self._spent(some) < before]

    def _solve(
        self, drops: Int[np.ndarray, " n"], capacity: Any, start: Solution | None = None
    ) -> Solution:
        problem = self.problem[drops].with_arrays(capacity=capacity)
        arrays = {} if self.order is None else {"decompression_order": self.order[drops]}
        if start is not None:
            arrays["decompression_order"] = start.decompression_order
        if start is not None and self.options.joint:
            arrays |= {"beamformers": start.beamformers, "quantizers": start.quantizers}
            arrays["start_decoding_order"] = start.decoding_order
        return jax.device_get(kernels.solve(Drops(problem, arrays), self.options))

    def _level(self, drops: Int[np.ndarray, " n"], found: Solution) -> Float[np.ndarray, " n"]:
        """The least rate over target."""
        targets = self.problem.weights[drops]
        with np.errstate(all="ignore"):
            return np.where(targets > 0, found.rates / targets, np.inf).min(1)

    def _needs(self, drops: Int[np.ndarray, " n"], found: Solution) -> Float[np.ndarray, "n L"]:
        """What the design's loads add to the capacities, beyond rounding."""
        excess = found.fronthaul - self.problem.capacity[drops]
        return np.where(excess > (1e-6 if excess.dtype == float else 2e-3), excess, 0)

    def _spent(self, drops: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return (self.cost[drops] * self.added[drops]).sum(1)

    def _take(self, drops: Int[np.ndarray, " n"], found: Solution) -> None:
        self.best, self.added[drops] = _put(self.best, drops, found), self._needs(drops, found)

    def _keep_cheaper(self, drops: Int[np.ndarray, " n"], found: Solution) -> None:
        spent = (self.cost[drops] * self._needs(drops, found)).sum(1)
        better = (self._level(drops, found) >= 1) & (spent < self._spent(drops))
        self._take(drops[better], found[better])
