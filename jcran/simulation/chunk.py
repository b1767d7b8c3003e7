"""Computing a range of a study's drops: draw them, make each scheme's problems, and solve those."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jcran.api import kernels
from jcran.api.batch import Drops
from jcran.compute.compiler import on_cpu
from jcran.compute.execution import Calls
from jcran.methods.method import Method
from jcran.optimisation.ascent import Stopping, blank_history
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.simulation import ergodic
from jcran.simulation.distributed import Statistics
from jcran.simulation.drawing import draw_weights, needs_prior, problem_of, statistics_of
from jcran.simulation.ergodic import Rows
from jcran.simulation.plan import Plan
from jcran.simulation.progress import Progress
from jcran.simulation.schedulers import SCHEDULERS
from jcran.simulation.sizing import choose_chunk_size
from jcran.simulation.slots import SlotSolver, for_each_subband
from jcran.solution import Status
from jcran.solvers.multiple_access import BOUND_ITERATIONS, BOUND_TOLERANCE

NOT_RUN = -1
FIRST_TRAINING_DROP = 2**30  # beyond any drop that a study can report on


class ChunkSolver:
    """Computes the drops of one study. `progress` is told of each compilation and case."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.progress = plan, Progress()
        self.capacities_mbps = functools.cache(self._capacities_mbps)
        self._slot_solver = functools.cache(self._prepare)

    def identity(self) -> dict[str, Any]:
        """All that decides the result of a drop, but for a user's host code."""
        own = {scheme.name: self._method(scheme).fingerprint for scheme in self.plan.cases}
        return self.plan.identity() | {"code_hash": {name: own[name] for name in own if own[name]}}

    def on_host(self) -> list[Scheme]:
        """The schemes whose method is a user's code that cannot be traced."""
        return [scheme for scheme in self.plan.cases if self._method(scheme).on_host]

    def train(self) -> None:
        """Do beforehand the work that the first chunk would otherwise wait for."""
        for scheme in self.plan.cases:
            self.capacities_mbps(scheme)

    def compute(self, start: int, stop: int) -> Rows:
        """The results, with the axes [drop, scheme, fronthaul, ...]."""
        plan, count = self.plan, stop - start
        statistics = {
            scheme: Statistics(
                plan, scheme, decoding, count, self._calls(scheme, scheme.name)._replace(size=None)
            )
            for scheme in plan.cases
            if (decoding := scheme.decoding) is not None
        }
        parts = [
            self._compute(start, stop, each, statistics) for each in ergodic.groups(plan, count)
        ]
        rows = ergodic.over_draws(parts, plan.source.subbands)
        for scheme, own in statistics.items():
            self._put(rows, (count,), scheme, own.rows())
        return rows

    @functools.cached_property
    def padded_drops(self) -> int:
        """The drops that an accelerator's kernels are compiled for: this process's of a chunk.

        It is 0 where the length of a chunk must follow the time that its drops take.
        """
        if on_cpu() or self.on_host():
            return 0
        drops = math.ceil(min(choose_chunk_size(self.plan), self.plan.drops) / jax.process_count())
        return ergodic.samples_at_once(self.plan, drops)

    def _compute(
        self, start: int, stop: int, draws: range, statistics: dict[Scheme, Statistics]
    ) -> Rows:
        """Some fading draws' results, with the axes [drop, sample, scheme, fronthaul, ...].

        A distributed scheme only adds them to its statistics.
        """
        plan, leading = self.plan, (stop - start, len(draws) * self.plan.source.subbands)
        drops = plan.source.draw(start, stop, draws, any(map(needs_prior, plan.cases)))
        weights = draw_weights(plan, start, stop)
        rows: Rows = {}
        bounds: dict[tuple, np.ndarray] = {}
        for scheme, means in plan.cases.items():
            problem = problem_of(plan, scheme, drops, self.capacities_mbps(scheme), weights)
            if scheme in statistics:
                statistics[scheme].add(problem, drops)
                self.progress.advance(math.prod(problem.batch_shape))
                continue
            advance = functools.partial(self._advance, problem.subbands)
            calls = self._calls(scheme, scheme.name)._replace(advance=advance)
            given = Drops(problem, statistics_of(plan, scheme, drops, problem))
            results = self._slot_solver(scheme).rows(given, calls)
            if plan.study.upper_bound and not scheme.is_downlink:
                links = (
                    scheme.split,
                    means,
                    plan.data_share(scheme),
                    problem.subbands,
                    scheme.power_control,
                )
                if links not in bounds:
                    bounds[links] = self._bound_mbps(scheme, problem)
                # A relaxation overloads links, so no bound holds for it.
                achievable = scheme.compression_row.achievable
                results["bound_mbps"] = bounds[links] * (1 if achievable else np.nan)
            if problem.wideband:
                results = {name: array.swapaxes(1, 2) for name, array in results.items()}
            self._put(rows, leading, scheme, results, 1 + problem.wideband)
        return rows

    def _put(
        self, rows: Rows, leading: tuple[int, ...], scheme: Scheme, results: Rows, axes: int = 1
    ) -> None:
        """Enter a scheme's results, whose first `axes` hold what the rows' `leading` ones do."""
        plan = self.plan
        columns = [plan.fronthaul_mbps.index(mean) for mean in plan.cases[scheme]]
        for name, array in results.items():
            if name not in rows:
                shape = (
                    *leading,
                    len(plan.cases),
                    len(plan.fronthaul_mbps),
                    *array.shape[axes + 1 :],
                )
                rows[name] = np.full(
                    shape, np.nan if array.dtype.kind == "f" else NOT_RUN, array.dtype
                )
            place: Any = (*[slice(None)] * len(leading), list(plan.cases).index(scheme), columns)
            rows[name][place] = array.reshape(*leading, *array.shape[axes:])

    def _advance(self, subbands: int, problems: int) -> None:
        self.progress.advance(problems * subbands)

    def _capacities_mbps(self, scheme: Scheme) -> Float[np.ndarray, "fronthaul L"]:
        """Each link's capacity, at each of the scheme's means."""
        plan, capacities = self.plan, self.plan.untrained_mbps(scheme, self.plan.cases[scheme])
        if (split := scheme.split_row.trained_by) is None:
            return capacities
        trainer, totals = dataclasses.replace(scheme, split=split), np.zeros_like(capacities)
        end, at_once = FIRST_TRAINING_DROP + plan.study.training_drops, max(self.padded_drops, 8)
        for start in range(FIRST_TRAINING_DROP, end, at_once):
            span = start, min(start + at_once, end)
            drops = plan.source.draw(*span, with_prior=needs_prior(scheme))
            problem = problem_of(plan, trainer, drops, capacities, draw_weights(plan, *span))
            given = Drops(problem, statistics_of(plan, trainer, drops, problem))
            results = self._slot_solver(trainer).rows(given, self._calls(scheme, scheme.name))
            if (results["status"] == Status.FAILED).any():
                raise ValueError(
                    f"a training drop of {scheme.name} failed numerically, or is infeasible: "
                    "try precision=float64"
                )
            totals += results["load_mbps"].sum(0)
        totals[~totals.any(1)] = 1  # where no bit fits the budget
        return np.array(plan.cases[scheme])[:, None] * totals / totals.mean(1, keepdims=True)

    def _prepare(self, scheme: Scheme) -> SlotSolver:
        """Make the scheme's options. A user's own method is tried on the first slot of drop 0."""
        plan, study, solver = self.plan, self.plan.study, self.plan.study.solver
        history = blank_history(solver.max_iterations + 1) if solver.history else None
        stopping = Stopping(solver.max_iterations, solver.tolerance, history)
        if (greedy := solver.greedy_start) is None:
            greedy = SCHEDULERS[study.scheduler.kind].greedy_start
        share = plan.data_share(scheme)
        known = scheme if share else dataclasses.replace(scheme, csi=Scheme.csi)
        options = known.options(stopping, solver.effort, greedy, solver.rho)
        slots = SlotSolver(
            options, plan.slots, study.scenario.bandwidth_mhz, share or 1, study.save_designs
        )

        def first_slot() -> Drops:
            draws = range(plan.joined_draws(scheme))
            drop = jax.device_get(plan.source.draw(0, 1, draws, needs_prior(scheme)))
            weights = draw_weights(plan, 0, 1)
            mean = plan.cases.get(scheme, plan.fronthaul_mbps)[0]
            problem = problem_of(plan, scheme, drop, plan.untrained_mbps(scheme, (mean,)), weights)
            given = Drops(problem, statistics_of(plan, scheme, drop, problem))
            return slots.of_slot(given, 0, np.zeros(problem.weights.shape))

        time_shared = plan.slots.sharing is not None
        ready = kernels.prepared(options, first_slot, plan.double, time_shared)
        return dataclasses.replace(slots, options=ready)

    def _method(self, scheme: Scheme) -> Method:
        return scheme.method_row if scheme.decoding else self._slot_solver(scheme).options.method

    def _calls(self, scheme: Scheme, name: str) -> Calls:
        size = self.padded_drops * len(self.plan.cases[scheme]) // self.plan.joined_samples(scheme)
        return Calls(size, functools.partial(self.progress.compiling, name))

    def _bound_mbps(self, scheme: Scheme, problem: Problem) -> Float[np.ndarray, "drops means *F"]:
        """The cut-set bound with every user present, which holds for any schedule."""
        arrays = problem.arrays() | {"clusters": None, "channel_error": None}
        drops, stopping = (
            Drops(Problem.unchecked(1, None, problem.wideband, **arrays), {}),
            Stopping(BOUND_ITERATIONS, BOUND_TOLERANCE),
        )
        bits = np.asarray(kernels.upper_bound(drops, stopping, self._calls(scheme, "the bound")))
        bits = for_each_subband(problem, bits)
        return bits * self.plan.study.scenario.bandwidth_mhz * (self.plan.data_share(scheme) or 1)


class Rerun(ChunkSolver):
    """A changed plan, with another solver's prepared methods and progress bar.

    It keeps only the variables in `kept`, and its chunks go to `folder`.
    """

    kept: tuple[str, ...]

    def __init__(self, solver: ChunkSolver, plan: Plan, folder: str) -> None:
        super().__init__(plan)
        self.progress, self._slot_solver = solver.progress, solver._slot_solver
        self.folder = folder

    def compute(self, start: int, stop: int) -> Rows:
        rows = super().compute(start, stop)
        return {name: rows[name] for name in self.kept}
