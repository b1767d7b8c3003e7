"""Any method, designing as if the estimates were the channels, and scored under their error."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jcran.methods import association, reporting
from jcran.methods.built_in import BuiltIn
from jcran.methods.method import Given, Goal, Method, Settings
from jcran.model import filling
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.problem import Problem
from jcran.solution import Solution, Status


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IgnoringError(Method):
    method: Method

    @classmethod
    def of(cls, method: Method) -> "IgnoringError":
        return cls(name=method.name, summary=method.summary, on_host=method.on_host, method=method)

    def prepared(
        self, example: Callable[[], Problem], goal: Goal
    ) -> tuple[Method, tuple[Array, ...]]:
        return self.method.prepared(lambda: _without_error(example()), goal)

    def solve(self, problem: Problem, given: Given, settings: Settings, goal: Goal) -> Solution:
        found = self.method.solve(_without_error(problem), given, settings, goal)
        return _under_error(self.method, goal, problem, found)


def _without_error(problem: Problem) -> Problem:
    return problem.with_arrays(channel_error=None)


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _under_error(method: Method, goal: Goal, problem: Problem, found: Solution) -> Solution:
    """The error adds to every load, so each quantizer is scaled back to the load it was to have."""
    orders = Orders(jnp.asarray(found.decoding_order), jnp.asarray(found.decompression_order))
    design = Design(jnp.asarray(found.beamformers), jnp.asarray(found.quantizers))
    if method.cooperative:
        intended = problem.with_arrays(capacity=found.fronthaul, total_capacity=None)
        quantizers = filling.fill_links(intended, design, orders, goal.compression)
        design = design._replace(quantizers=quantizers)
        scored = reporting.of_design(problem, design, orders._replace(decoding=None), goal)
    else:
        assert isinstance(method, BuiltIn)
        if found.serving is not None:
            problem = association.served_by(problem, jnp.asarray(found.serving))
        scored = method.of_beamformers(problem, design, orders, goal)
    assert scored.objective is not None
    lost = jnp.where(found.status == Status.FAILED.value, jnp.nan, 0)
    return dataclasses.replace(
        scored,
        rates=scored.rates + lost,
        objective=scored.objective + lost,
        iterations=found.iterations,
        status=jnp.maximum(found.status, scored.status),
        history=found.history,
        serving=found.serving,
    )
