"""The paper's step for a fair utility U, whose Newton steps have the size L + K.

Each convex step maximises U(r), subject to r_k <= the concave bound on R_k and to the bounds on the
loads. A step beyond its answer would upset the balance between the users, which the minimum rate
feels at once. So the problem is modelled at a point ahead, and the answer itself is the candidate.
The momentum runs through the answers with a step in A.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg
from jcran.compute.linalg import matmul
from jcran.compute.loops import select
from jcran.model.fronthaul.vector import limits
from jcran.model.whitened import Design, Whitened
from jcran.optimisation import damped_step
from jcran.optimisation.ascent import Ascent, Trial
from jcran.optimisation.barrier import Accuracy, PathPoint
from jcran.optimisation.damped_step import DampedStep, Memory
from jcran.solvers import candidates
from jcran.solvers.candidates import Evaluated, extrapolate, step_in_gain
from jcran.solvers.convex_step import quantizers_at_prices
from jcran.solvers.fair import convex_step
from jcran.solvers.surrogate import build_links

_MOST_NEWTON_STEPS = 60


@pytree
class BarrierStep(DampedStep):
    """Every user with a weight must have a rate at the start. `known` multipliers warm-start it."""

    problem: Whitened
    accelerated: bool = dataclasses.field(default=True, metadata=STATIC)
    rho: Float[Array, ""] | None = None
    known: Float[Array, " K"] | None = None

    def init(self, start: Design) -> Memory:
        weights, fronthaul = self.problem.weights, self.problem.fronthaul
        start = start._replace(beamformers=start.beamformers * (weights > 0)[:, None, None])
        rows = len(weights) + (len(limits(fronthaul)[1]) if fronthaul.limits_loads else 0)
        one = jnp.ones((), weights.dtype)
        cold = PathPoint(jnp.full(rows, jnp.nan, one.dtype), one)
        return Memory(start, start, start, cold, one * (1 if self.accelerated else jnp.inf))

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        found = candidates.evaluate(self.problem, state.memory.candidate, self.accelerated)
        path, rates = state.memory.warm_start, found.reception.rates_nats
        known = jnp.isfinite(path.multipliers[-len(rates) :]).all()
        path = select(known, path, self._first_point(found, len(path.multipliers)))
        multipliers = path.multipliers[-len(rates) :]
        return Trial(found.design, found.objective, rates, multipliers, (found, path))

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> Memory:
        (found, path), memory = trial.details, state.memory
        stepped, damping = found.follow(memory.stepped), damped_step.next_damping(state)
        if self.accelerated:
            ahead = extrapolate(found.follow(memory.before), stepped, state.streak)
            found = candidates.evaluate(self.problem, ahead, fill=True)
        answer, further, path = self._convex_step(found, path, state.gain, damping)
        return Memory(answer, further, found.follow(stepped), path, damping)

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        return super().has_converged(state, tolerance) | ~self.problem.weights.any()

    def must_stop(self, state: Ascent) -> Bool[Array, ""]:
        return ~(state.best.objective > 0)

    def _convex_step(
        self, at: Evaluated, path: PathPoint, gain: Float[Array, ""], damping: Float[Array, ""]
    ) -> tuple[Design, Design, PathPoint]:
        """Its answer, the same with a step in A for the step in Q, and the next warm start."""
        problem, quantizers, size, links = self.problem, at.design.quantizers, at.objective, None
        if problem.fronthaul.quantizes:
            priced = problem.replace(weights=path.multipliers[-len(problem.weights) :])
            links = build_links(priced, at.forwarded, at.reception)
        error = damped_step.ERROR_SHARE * gain * self.accelerated
        final = (linalg.by_precision(size, 1e-10, 1e-6) + error / 10) * size / len(path.multipliers)
        decrement = damped_step.relative_decrement(error, problem.utility.smooth)
        (beamformers, change), path, _ = convex_step.solve(
            problem,
            at,
            links if problem.fronthaul.limits_loads else None,
            convex_step.rate_bounds(problem, at, damping),
            path,
            Accuracy(final, decrement * size, _MOST_NEWTON_STEPS),
            self.rho,
        )
        answer = Design(beamformers, quantizers)
        if links is None or not problem.fronthaul.has_transform:
            return answer, answer, path
        if change is None:  # Only the point ahead turns the outputs, since that upsets the balance.
            change = quantizers_at_prices(links)
        else:
            answer = Design(beamformers, matmul(change, quantizers))
        further = matmul(matmul(change, step_in_gain(links, change)), quantizers)
        return answer, answer._replace(quantizers=further), path

    def _first_point(self, found: Evaluated, rows: int) -> PathPoint:
        """Where to enter the central path: far up at the geometric mean's multipliers, or known."""
        weights, idle = self.problem.weights, jnp.finfo(found.objective.dtype).eps ** 2
        of_users = found.objective * weights / weights.sum() / found.reception.rates_nats
        height = 0.1
        if self.known is not None:
            of_users, height = self.known + 1e-3 * of_users, 1e-3
        of_users = jnp.where(weights > 0, of_users, idle)
        multipliers = jnp.pad(of_users, (rows - len(weights), 0), constant_values=jnp.nan)
        return PathPoint(multipliers, height * found.objective / rows)
