"""Computing a range of a study's drops."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from jcran.compute.execution import Observer, run_batch
from jcran.drop import Settings
from jcran.network.clustering import disjoint_groups
from jcran.network.generator import Drop
from jcran.simulation.progress import Progress
from jcran.simulation.slots import Shape, Shared, Task, bound_sum_rate, simulate_drop
from jcran.simulation.study import Plan, Scheme
from jcran.solution import Status
from jcran.solvers.bound import BOUND_ITERATIONS, BOUND_TOLERANCE
from jcran.solvers.stopping import Stopping

Rows = dict[str, np.ndarray]

NOT_RUN = -1
_FIRST_TRAINING_DROP = 2**30  # beyond any drop that a study can report on


class ChunkSolver:
    """`progress` is told of each compilation, and of each (drop, scheme, capacity) case done."""

    def __init__(self, plan: Plan, progress: Progress | None = None) -> None:
        self.plan, self.progress = plan, progress or Progress()
        self.capacities_mbps = functools.cache(self._capacities_mbps)
        self._groups = functools.cache(self._disjoint_groups)

    def train(self) -> None:
        """Do beforehand the work that the first chunk would otherwise wait for."""
        for scheme in self.plan.cases:
            self.capacities_mbps(scheme)

    def compute(self, start: int, stop: int) -> Rows:
        """Arrays with the axes [drop, scheme, fronthaul, ...]."""
        plan, study = self.plan, self.plan.study
        drops, weights = plan.source.draw(start, stop), self._weights(start, stop)
        rows: Rows = {}
        bounds: dict[tuple, np.ndarray] = {}
        for index, (scheme, capacities) in enumerate(plan.cases.items()):
            tasks = self._tasks(drops, weights, self.capacities_mbps(scheme))
            observer = self._observer(scheme.name)._replace(advance=self.progress.advance)
            results = self._solve(scheme, tasks, observer)
            if study.upper_bound:
                if (scheme.split, capacities) not in bounds:
                    bounds[scheme.split, capacities] = self._bound_mbps(scheme, tasks)
                # The pooled relaxation overloads links, so no bound holds for it.
                achievable = scheme.compression != "wyner_ziv_pooled"
                results["bound_mbps"] = bounds[scheme.split, capacities] * (
                    1 if achievable else np.nan
                )
            columns = [study.fronthaul_mbps.index(capacity) for capacity in capacities]
            for name, array in results.items():
                if name not in rows:
                    shape = (
                        stop - start,
                        len(plan.cases),
                        len(study.fronthaul_mbps),
                        *array.shape[1:],
                    )
                    rows[name] = np.full(
                        shape, np.nan if array.dtype.kind == "f" else NOT_RUN, array.dtype
                    )
                rows[name][:, index, columns] = array.reshape(
                    stop - start, len(columns), *array.shape[1:]
                )
        return rows

    def _capacities_mbps(self, scheme: Scheme) -> Float[np.ndarray, "fronthaul L"]:
        """Each link's capacity, at each of the scheme's means."""
        plan, means = self.plan, np.array(self.plan.cases[scheme])[:, None]
        shares = np.array(plan.study.fronthaul_shares or plan.source.link_shares)
        shares = shares / shares.mean() if scheme.split == "given" else np.ones_like(shares)
        capacities = np.where(shares > 0, means, 0) * shares
        if scheme.split != "fixed":
            return capacities
        totals = np.zeros_like(capacities)
        for start in range(0, plan.study.training_drops, 8):
            span = (
                _FIRST_TRAINING_DROP + start,
                _FIRST_TRAINING_DROP + min(start + 8, plan.study.training_drops),
            )
            tasks = self._tasks(plan.source.draw(*span), self._weights(*span), capacities)
            results = self._solve(
                dataclasses.replace(scheme, split="adaptive"), tasks, self._observer(scheme.name)
            )
            if (results["status"] == Status.FAILED).any():
                raise ValueError(
                    "a training drop of split fixed failed numerically: try precision=float64"
                )
            totals += results["load_mbps"].reshape(-1, *capacities.shape).sum(0)
        return means * totals / totals.mean(1, keepdims=True)

    def _disjoint_groups(self, size: int) -> Int[np.ndarray, " L"]:
        source = self.plan.source
        return (
            np.arange(source.shape[0])
            if source.layout is None
            else disjoint_groups(source.layout.centres, size)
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

    def _tasks(self, drops: Drop, weights: np.ndarray, capacities_mbps: np.ndarray) -> Task:
        bits = np.tile(capacities_mbps / self.plan.study.scenario.bandwidth_mhz, (len(weights), 1))
        drops, weights = jax.tree.map(
            lambda leaf: leaf.repeat(len(capacities_mbps), 0), (drops, weights)
        )
        return Task(drops, bits, weights)

    def kernel_arguments(self, scheme: Scheme) -> tuple[Shape, Shared]:
        plan, study = self.plan, self.plan.study
        shape = Shape(
            dataclasses.replace(
                scheme, split="adaptive" if scheme.split == "adaptive" else "given"
            ),
            study.streams,
            plan.slots,
            plan.source.cells,
            plan.served,
            study.scheduler.kind == "proportional_fair",
            study.save_designs,
        )
        rho = study.solver.rho if study.solver.rho and scheme.method == "sca_plain" else None
        settings = Settings(Stopping(study.solver.max_iterations, study.solver.tolerance), rho)
        groups = self._groups(
            scheme.cluster_size if scheme.clustering.startswith("disjoint") else 1
        )
        return shape, Shared(
            settings, study.scenario.bandwidth_mhz, study.scheduler.initial_rate_mbps, groups
        )

    def _observer(self, name: str) -> Observer:
        return Observer(functools.partial(self.progress.compiling, name))

    def _solve(self, scheme: Scheme, tasks: Task, observer: Observer) -> Rows:
        shape, shared = self.kernel_arguments(scheme)
        return run_batch(simulate_drop, shape, tasks, shared, self.plan.double, observer)

    def _bound_mbps(self, scheme: Scheme, tasks: Task) -> Float[np.ndarray, " tasks"]:
        stopping = Stopping(BOUND_ITERATIONS, BOUND_TOLERANCE)
        bits = run_batch(
            bound_sum_rate,
            scheme.split == "adaptive",
            tasks,
            stopping,
            self.plan.double,
            self._observer("the bound"),
        )
        return bits * self.plan.study.scenario.bandwidth_mhz
