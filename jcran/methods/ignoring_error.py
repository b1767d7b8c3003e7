"""Any method, designing as if the estimates were the channels, and scored under their error."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp

from jcran.methods import association, reporting
from jcran.methods.method import Example, Given, Method, Options
from jcran.methods.stages import BuiltIn
from jcran.model import filling
from jcran.model.whitened import Design
from jcran.model.whitening import Orders, whiten
from jcran.optimisation.ascent import Stopping, not_started
from jcran.problem import Problem
from jcran.solution import Solution, Status


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IgnoringError(Method):
    method: Method

    @classmethod
    def of(cls, method: Method) -> "IgnoringError":
        return cls(name=method.name, summary=method.summary, on_host=method.on_host, method=method)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IgnoringError) and self.method == other.method

    def __hash__(self) -> int:
        return hash(self.method)

    def __repr__(self) -> str:
        return f"IgnoringError({self.method!r})"

    @property
    def fingerprint(self) -> str:
        return self.method.fingerprint

    def prepared(self, example: Example, options: Options) -> Options:
        def without_error() -> tuple[Problem, dict]:
            problem, statistics = example()
            return _without_error(problem), statistics

        ready = self.method.prepared(without_error, options)
        return ready.replace(method=self.of(ready.method))

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        options = options.replace(method=self.method)
        return _under_error(
            problem, self.method.solve(_without_error(problem), given, options), options
        )


def _without_error(problem: Problem) -> Problem:
    return problem.with_arrays(channel_error=None)


@partial(jax.jit, inline=True)
def _under_error(problem: Problem, found: Solution, options: Options) -> Solution:
    """Score a design under the error, with each quantizer scaled back to its intended load."""
    method, model = options.method, options.model
    orders = Orders(jnp.asarray(found.decoding_order), jnp.asarray(found.decompression_order))
    design = Design(jnp.asarray(found.beamformers), jnp.asarray(found.quantizers))
    if method.cooperative:
        intended = problem.with_arrays(capacity=found.fronthaul, total_capacity=None)
        quantizers = filling.fill_links(intended, model, *design, orders)
        design = design._replace(quantizers=quantizers)
        scored = reporting.of_design(
            problem, model, design, orders._replace(decoding=None), options.local
        )
    else:
        assert isinstance(method, BuiltIn)
        if found.serving is not None:
            problem = association.served_by(problem, jnp.asarray(found.serving))
        whitened, scaling = whiten(problem, model, orders)
        outcome = not_started(scaling.to_whitened(design), whitened.weights, Stopping(0, 0))
        outcome = outcome._replace(converged=jnp.array(True))
        scored = method.reported(problem, whitened, scaling, outcome, options)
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
