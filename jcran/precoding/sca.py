"""The downlink's step for the one ascent loop."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg
from jcran.compute.loops import select
from jcran.optimisation import damped_step
from jcran.optimisation.ascent import Ascent, Trial, with_momentum
from jcran.optimisation.barrier import Accuracy, PathPoint, Result
from jcran.optimisation.damped_step import DampedStep, Memory
from jcran.precoding import convex_step
from jcran.precoding.convex_step import ConvexStep
from jcran.precoding.model import Design, Whitened

_MOST_NEWTON_STEPS = 40
_STEERING = 0.5  # of the step that would be best if no other BS steered


@pytree
class PrecodingStep(DampedStep):
    """A convex step by the barrier solver, with momentum.

    A step beyond the answer would upset the balance between the users, which the minimum rate feels
    at once. For that utility the problem is modelled at a point ahead, and the answer is evaluated.
    """

    problem: Whitened
    correlated: bool = dataclasses.field(metadata=STATIC)

    accelerated = True

    def init(self, start: Design) -> Memory:
        weights = self.problem.weights
        rows = 2 * len(start.precoders) + len(weights) * self.problem.utility.fair
        cold = PathPoint(jnp.full(rows, jnp.nan, weights.dtype), jnp.ones((), weights.dtype))
        return Memory(start, start, start, cold, cold.barrier)

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        design = self.problem.feasible(state.memory.candidate)
        reception, multipliers = self.problem.receive(design), self.problem.weights
        rates = reception.rates_nats
        objective = self.problem.objective(rates)
        if self.problem.utility.fair:
            known = state.memory.warm_start.multipliers[-len(rates) :]
            cold = jnp.where(
                multipliers > 0,
                objective * multipliers / multipliers.sum() / rates,
                jnp.finfo(rates.dtype).eps ** 2,
            )
            multipliers = select(jnp.isfinite(known).all(), known, cold)
        return Trial(design, objective, rates, multipliers, reception)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> Memory:
        problem, memory, design, reception = self.problem, state.memory, trial.design, trial.details
        if not problem.utility.smooth:
            design = problem.feasible(with_momentum(memory.before, memory.stepped, state.streak))
            reception = problem.receive(design)
        damping = damped_step.next_damping(state)
        step = ConvexStep.at(problem, design, reception, damping)
        found, warm_start, _ = self._solved(state, trial, step)
        stepped = step.design(*found.steered(_STEERING / damping))
        if problem.utility.smooth:
            candidate = with_momentum(memory.stepped, stepped, state.streak - 1)
        else:
            candidate = step.design(found.precoders, found.root)
        return Memory(candidate, stepped, memory.stepped, warm_start, damping)

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        nothing_to_gain = (state.best.objective == 0) | ~self.problem.weights.any()
        return super().has_converged(state, tolerance) | nothing_to_gain

    def _solved(self, state: Ascent, trial: Trial, step: ConvexStep) -> Result:
        problem, path, size = self.problem, state.memory.warm_start, trial.objective
        share = size / len(path.multipliers)
        error = damped_step.ERROR_SHARE * state.gain
        final = (linalg.by_precision(size, 1e-10, 1e-6) + error / 10) * share
        decrement = damped_step.relative_decrement(error, problem.utility.smooth)
        first = jnp.full(2 * len(step.capacity_nats), share)
        if problem.utility.fair:
            first = jnp.concatenate([first, trial.multipliers])
        path = select(jnp.isfinite(path.multipliers).all(), path, PathPoint(first, 0.1 * share))
        wanted = Accuracy(final, decrement * size, _MOST_NEWTON_STEPS)
        return convex_step.solve(problem, step, size, path, wanted, self.correlated)
