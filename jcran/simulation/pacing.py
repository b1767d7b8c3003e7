"""Keeping chunks short enough that a run saves its work at least once a minute."""

import math

import jax

from jcran.compute.compiler import on_cpu
from jcran.compute.execution import cpu_threads
from jcran.methods.own import OwnMethod
from jcran.simulation.plan import Plan

# The size changes only outside the outer two.
QUICK_SECONDS, AIMED_SECONDS, SLOW_SECONDS = 3.0, 20.0, 40.0
_MOST_GROWTH = 8
# One core's time for an iteration, roughly. It only sizes the first chunk.
_SECONDS_AN_ENTRY, _ENTRIES_OF_OVERHEAD = 1e-7, 1000


class Pacer:
    """The size of the next chunk, at most `largest`. A study's own `chunk_size` stays.

    So does that of `padded` chunks, since a shorter one would end no sooner.
    """

    def __init__(self, plan: Plan, largest: int, padded: bool = False) -> None:
        self.size = self._largest = self._smallest = largest
        threads = cpu_threads() if on_cpu() else 1
        self._workers = jax.process_count() * max(threads, jax.local_device_count())
        if plan.study.chunk_size is None and not padded:
            # Workers share a scheme's capacities as well as its drops.
            self._smallest = -(-self._workers // min(map(len, plan.cases.values())))
            if any(isinstance(scheme.method_row, OwnMethod) for scheme in plan.cases):
                self.size = self._whole(1)  # nothing is known of its speed
            elif on_cpu():
                drops = self._workers * max(AIMED_SECONDS / _longest_seconds(plan), 1)
                self.size = self._whole(drops)

    def record(self, drops: int, seconds: float) -> None:
        """Take in how long a chunk took, compilation left out."""
        if seconds > SLOW_SECONDS:
            self.size = self._whole(drops * AIMED_SECONDS / seconds)
        elif seconds < QUICK_SECONDS and drops == self.size:
            self.size = self._whole(drops * min(AIMED_SECONDS / max(seconds, 1e-3), _MOST_GROWTH))

    def _whole(self, drops: float) -> int:
        even = int(drops) - (int(drops) % self._workers if drops > self._workers else 0)
        return min(max(even, self._smallest), self._largest)


def _longest_seconds(plan: Plan) -> float:
    """A drop's time on one core, if every solve should use all of its iterations."""
    iterations = (
        plan.tasks_a_drop * plan.slots.most_designs * (plan.study.solver.max_iterations + 1)
    )
    iterations *= max(plan.study.solver.effort, 1)
    return iterations * (math.prod(plan.source.shape) + _ENTRIES_OF_OVERHEAD) * _SECONDS_AN_ENTRY
