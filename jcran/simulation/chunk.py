"""Computing a range of a study's drops."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jcran.compute.execution import Observer, cast, on_cpu, run_batch, run_on_host
from jcran.methods import METHODS, baseline
from jcran.methods.method import Settings
from jcran.methods.own import OwnMethod
from jcran.network.clustering import disjoint_groups
from jcran.network.drop import Drop
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.simulation import ergodic
from jcran.simulation.ergodic import Rows
from jcran.simulation.plan import Plan
from jcran.simulation.progress import Progress
from jcran.simulation.schedulers import SCHEDULERS
from jcran.simulation.sizing import choose_chunk_size
from jcran.simulation.slots import Shared, Task, bound_sum_rate, simulate_drop, slot_problem
from jcran.solution import Status
from jcran.solvers.bound import BOUND_ITERATIONS, BOUND_TOLERANCE
from jcran.solvers.stopping import Stopping, blank_history, trim_history

NOT_RUN = -1
_FIRST_TRAINING_DROP = 2**30  # beyond any drop that a study can report on


class ChunkSolver:
    """`progress` is told of each compilation, and of each task done."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.progress = plan, Progress()
        self.capacities_mbps = functools.cache(self._capacities_mbps)
        self._groups = functools.cache(self._disjoint_groups)
        self._ready = functools.cache(self._prepare)

    def identity(self) -> dict[str, Any]:
        """All that decides the result of a drop, but for a user's host code."""
        methods = {scheme.name: self._ready(scheme, None).method_row for scheme in self.plan.cases}
        own = {name: m.fingerprint for name, m in methods.items() if isinstance(m, OwnMethod)}
        return self.plan.identity() | {"code_hash": own}

    def on_host(self) -> list[Scheme]:
        """The schemes whose method is a user's code that cannot be traced."""
        return [each for each in self.plan.cases if self._ready(each, None).method_row.on_host]

    def train(self) -> None:
        """Do beforehand the work that the first chunk would otherwise wait for."""
        for scheme in self.plan.cases:
            self.capacities_mbps(scheme)

    def compute(self, start: int, stop: int) -> Rows:
        """Arrays with the axes [drop, scheme, fronthaul, ...]."""
        groups = ergodic.groups(stop - start, self.plan.source.fading_draws)
        return ergodic.over_draws([self._compute(start, stop, draws) for draws in groups])

    def _compute(self, start: int, stop: int, draws: range) -> Rows:
        """Arrays with the axes [drop, draw, scheme, fronthaul, ...]."""
        plan, study, leading = self.plan, self.plan.study, (stop - start, len(draws))
        drops = plan.source.draw(start, stop, draws)
        weights = self._weights(start, stop).repeat(len(draws), 0)
        rows: Rows = {}
        bounds: dict[tuple, np.ndarray] = {}
        for index, (scheme, capacities) in enumerate(plan.cases.items()):
            tasks = self._tasks(scheme, drops, weights, self.capacities_mbps(scheme))
            observer = self._observer(scheme.name)._replace(advance=self.progress.advance)
            results = self._solve(scheme, tasks, observer)
            if study.solver.history:
                entries = study.solver.max_iterations + 1
                results["history_mbps"] = np.asarray(trim_history(results["history_mbps"], entries))
            if study.upper_bound:
                if (links := (scheme.split, capacities, plan.data_share(scheme))) not in bounds:
                    bounds[links] = self._bound_mbps(scheme, tasks)
                # A relaxation overloads links, so no bound holds for it.
                achievable = scheme.compression_row.achievable
                results["bound_mbps"] = bounds[links] * (1 if achievable else np.nan)
            columns = [plan.fronthaul_mbps.index(capacity) for capacity in capacities]
            for name, array in results.items():
                if name not in rows:
                    shape = *leading, len(plan.cases), len(plan.fronthaul_mbps), *array.shape[1:]
                    rows[name] = np.full(
                        shape, np.nan if array.dtype.kind == "f" else NOT_RUN, array.dtype
                    )
                rows[name][:, :, index, columns] = array.reshape(
                    *leading, len(columns), *array.shape[1:]
                )
        return rows

    def _capacities_mbps(self, scheme: Scheme) -> Float[np.ndarray, "fronthaul L"]:
        """Each link's capacity, at each of the scheme's means."""
        plan, capacities = self.plan, self._untrained_mbps(scheme)
        if (trainer := scheme.split_row.trained_by) is None:
            return capacities
        totals = np.zeros_like(capacities)
        at_once = max(self.padded_drops, 8)
        for start in range(0, plan.study.training_drops, at_once):
            span = (
                _FIRST_TRAINING_DROP + start,
                _FIRST_TRAINING_DROP + min(start + at_once, plan.study.training_drops),
            )
            tasks = self._tasks(scheme, plan.source.draw(*span), self._weights(*span), capacities)
            results = self._solve(scheme, tasks, self._observer(scheme.name), trainer)
            if (results["status"] == Status.FAILED).any():
                raise ValueError(
                    f"a training drop of {scheme.name} failed numerically, or is infeasible: "
                    "try precision=float64"
                )
            totals += results["load_mbps"].reshape(-1, *capacities.shape).sum(0)
        totals[~totals.any(1)] = 1  # where no bit fits the budget
        return np.array(plan.cases[scheme])[:, None] * totals / totals.mean(1, keepdims=True)

    def _untrained_mbps(self, scheme: Scheme) -> Float[np.ndarray, "fronthaul L"]:
        means, shares = np.array(self.plan.cases[scheme])[:, None], self.plan.link_shares(scheme)
        return np.where(shares > 0, means, 0) * shares

    def _disjoint_groups(self, size: int) -> Int[np.ndarray, " L"]:
        source = self.plan.source
        return (
            np.arange(source.shape[0])
            if source.layout is None
            else disjoint_groups(source.layout.centres[: source.shape[0]], size)
        )

    def _weights(self, start: int, stop: int) -> Float[np.ndarray, "drops K"]:
        study, users = self.plan.study, self.plan.source.shape[1]
        weights = np.broadcast_to(study.scheduler.weights or 1.0, (stop - start, users))
        if not study.scheduler.weight_spread:
            return weights
        draws = [
            np.random.default_rng([study.seed, drop]).standard_normal(users)
            for drop in range(start, stop)
        ]
        return weights * np.exp(study.scheduler.weight_spread * np.array(draws))

    def _tasks(
        self, scheme: Scheme, drops: Drop, weights: np.ndarray, capacities_mbps: np.ndarray
    ) -> Task:
        bits = np.tile(capacities_mbps / self.plan.study.scenario.bandwidth_mhz, (len(weights), 1))
        drops, weights = jax.tree.map(
            lambda leaf: leaf.repeat(len(capacities_mbps), 0), (scheme.known_of(drops), weights)
        )
        return Task(drops, bits, weights)

    def shared(self, scheme: Scheme) -> Shared:
        study, solver = self.plan.study, self.plan.study.solver
        history = blank_history(solver.max_iterations + 1) if solver.history else None
        stopping = Stopping(solver.max_iterations, solver.tolerance, history)
        if (greedy := solver.greedy_start) is None:
            greedy = SCHEDULERS[study.scheduler.kind].greedy_start
        settings = Settings(
            stopping, solver.rho or None, effort=solver.effort or None, greedy_start=greedy or None
        )
        return Shared(
            scheme.method_row.without_unread(settings),
            self.plan.slots,
            study.scenario.bandwidth_mhz,
            self._groups(scheme.cluster_size if scheme.clustering_row.grouped else 1),
            study.streams,
            study.save_designs,
            self.plan.data_share(scheme),
        )

    def _prepare(self, scheme: Scheme, split: str | None) -> Scheme:
        """The scheme that a kernel is compiled for. A user's own method is tried on drop 0."""
        ready = _with_plain_split(dataclasses.replace(scheme, split=split or scheme.split))
        if self.plan.data_share(scheme) is None:
            ready = dataclasses.replace(ready, csi=Scheme.csi)

        def example() -> Problem:
            capacities = self._untrained_mbps(scheme)[:1]
            tasks = self._tasks(
                scheme, self.plan.source.draw(0, 1), self._weights(0, 1), capacities
            )
            task, shared = jax.tree.map(
                lambda leaf: cast(np.asarray(leaf), self.plan.double),
                (jax.tree.map(lambda leaf: leaf[0], tasks), self.shared(scheme)),
            )
            return slot_problem(ready, task, shared, np.zeros_like(task.weights), 0)[1]

        with jax.enable_x64(self.plan.double):
            method = self.plan.designer(ready).prepared(example)[0].method
        return dataclasses.replace(ready, method=method)

    def _observer(self, name: str) -> Observer:
        return Observer(functools.partial(self.progress.compiling, name))

    def _solve(
        self, scheme: Scheme, tasks: Task, observer: Observer, split: str | None = None
    ) -> Rows:
        ready = self._ready(scheme, split)
        arguments = simulate_drop, ready, tasks, self.shared(scheme), self.plan.double, observer
        if ready.method_row.on_host:
            return run_on_host(*arguments)
        call_size = self.padded_drops * len(self.plan.cases[scheme])
        built_in = ready.method in (*METHODS, baseline.IN_OWN_CELLS)
        return run_batch(*arguments, call_size, built_in=built_in)

    @functools.cached_property
    def padded_drops(self) -> int:
        """An accelerator's kernels are compiled for this process's share of a full chunk.

        It is 0 where the length of a chunk must follow the time that its drops take.
        """
        if on_cpu() or self.on_host():
            return 0
        drops = math.ceil(min(choose_chunk_size(self.plan), self.plan.drops) / jax.process_count())
        return ergodic.samples_at_once(drops, self.plan.source.fading_draws)

    def _bound_mbps(self, scheme: Scheme, tasks: Task) -> Float[np.ndarray, " tasks"]:
        stopping = Stopping(BOUND_ITERATIONS, BOUND_TOLERANCE)
        bits = run_batch(
            bound_sum_rate,
            _with_plain_split(Scheme(split=scheme.split)),
            tasks,
            stopping,
            self.plan.double,
            self._observer("the bound"),
            self.padded_drops * len(self.plan.cases[scheme]),
            built_in=True,
        )
        return self.shared(scheme).less_pilots(bits * self.plan.study.scenario.bandwidth_mhz)


def _with_plain_split(scheme: Scheme) -> Scheme:
    """Splits that only set the capacities share one kernel."""
    return scheme if scheme.split_row.per_drop else dataclasses.replace(scheme, split=Scheme.split)
