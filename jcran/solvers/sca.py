"""The step of successive convex approximation (SCA) for a weighted sum rate.

The plain step is the paper's: the optimum of the convex model around the current design. Without
quantizers it is WMMSE. The accelerated step also fills every link, takes the links' prices for
their multipliers, and while candidates are kept adds the true curvature, a step in A and momentum.

Prices are exact multipliers at an optimum, so Newton steps are made only after two rejections in a
row, or where links can pass capacity on. In float32 the accelerated step forms covariances, which
is faster, until their rounding shows. It then changes to square roots for good.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg
from jcran.compute.linalg import matmul
from jcran.compute.loops import branch
from jcran.model.fronthaul.vector import limits
from jcran.model.whitened import Design, Whitened
from jcran.optimisation.ascent import FIRST_GAIN, Ascent, Step, Trial
from jcran.optimisation.barrier import Accuracy, PathPoint
from jcran.solvers import candidates, convex_step, surrogate
from jcran.solvers.candidates import Evaluated, extrapolate, step_in_gain
from jcran.solvers.convex_step import ConvexStep
from jcran.solvers.lagrangian import Proximal, best_beamformers
from jcran.solvers.surrogate import build_links

_MOST_EXPECTED_ROUNDING, _MOST_SEEN_ROUNDING = 3e-3, 1e-4  # of the objective


class Proposal(NamedTuple):
    """`candidate` is to be evaluated next. It lies beyond `stepped`, the convex step's answer."""

    candidate: Design
    stepped: Design
    warm_start: PathPoint


@pytree
class SumRateStep(Step):
    """`rho` weighs the paper's proximal term."""

    problem: Whitened
    accelerated: bool = dataclasses.field(default=True, metadata=STATIC)
    rho: Float[Array, ""] | None = None

    @property
    def estimates(self) -> bool:
        # In float32, the covariance of all BSs gives the loads only roughly, however it is scaled.
        rough = self._tries_covariances and self.problem.fronthaul.compression.side_information
        return rough or self._scales_at_once

    @property
    def has_usual_form(self) -> bool:
        """If links can pass capacity on, only the barrier solver can even out their prices."""
        return self.accelerated and self.problem.fronthaul.has_separate_limits

    @property
    def _scales_at_once(self) -> bool:
        return self.accelerated and candidates.can_estimate(self.problem)

    @property
    def _tries_covariances(self) -> bool:
        """Whether float32 forms covariances, which is faster, until rounding shows."""
        return self.accelerated and self.problem.square_root

    def init(self, start: Design) -> Proposal:
        bounds = limits(self.problem.fronthaul)[1]
        cold = PathPoint(jnp.full_like(bounds, jnp.nan), jnp.array(jnp.inf, bounds.dtype))
        return Proposal(start, start, cold)

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        def evaluated(problem: Whitened) -> Evaluated:
            candidate, exact = state.memory.candidate, problem.square_root
            if self._scales_at_once:  # A start's loads may be anything.
                near_limits = usual or (~state.exact & (state.best.iterations >= 0))
                found = candidates.estimate(problem, candidate, not exact and near_limits)
            else:
                found = candidates.evaluate(problem, candidate, self.accelerated)
            if not self._tries_covariances:
                return found
            trusted = jnp.array(True) if exact else found.trusted & _is_accurate(state, found)
            return found._replace(trusted=trusted)

        return self._as_trial(self._in_precision(evaluated, state, usual))

    def exactly(self, design: Design) -> Trial:
        return self._as_trial(candidates.evaluate(self.problem, design, fill=True))

    def back(self, state: Ascent, trial: Trial) -> Proposal:
        return Proposal(state.best.design, state.best.design, state.memory.warm_start)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> Proposal:
        found: Evaluated = trial.details
        stepped, warm_start = self._in_precision(
            lambda problem: self._convex_step(problem, state, found, usual), state, usual
        )
        if not self.accelerated:
            return Proposal(stepped, stepped, warm_start)
        ahead = extrapolate(found.follow(state.memory.stepped), stepped, state.streak - 1)
        return Proposal(ahead, stepped, warm_start)

    def _as_trial(self, found: Evaluated) -> Trial:
        rates, weights = found.reception.rates_nats, self.problem.weights
        return Trial(found.design, found.objective, rates, weights, found, found.trusted)

    def _in_precision(self, compute: Callable[[Whitened], Any], state: Ascent, usual: bool) -> Any:
        if not self._tries_covariances:
            return compute(self.problem)
        faster = partial(compute, self.problem.replace(square_root=False))
        return branch(not usual and state.exact, partial(compute, self.problem), faster)

    def _convex_step(
        self, problem: Whitened, state: Ascent, found: Evaluated, usual: bool
    ) -> tuple[Design, PathPoint]:
        (beamformers, quantizers), fronthaul = found.design, problem.fronthaul
        on_streak, warm_start = self.accelerated and state.streak > 0, state.memory.warm_start
        settled = self.accelerated and state.gain < FIRST_GAIN
        model = surrogate.build(problem, found.forwarded, found.reception, settled)
        curvature, target = surrogate.quadratic(model, problem.weights, beamformers, on_streak)
        floor, first, wanted = self._accuracy(state)
        if not fronthaul.quantizes:
            beamformers = best_beamformers(curvature, target, 1e-5 * floor).point
            return Design(beamformers, quantizers), warm_start

        links = found.links or build_links(problem, found.forwarded, found.reception)
        proximal = None if self.rho is None else Proximal(self.rho, quantizers)
        convex = ConvexStep(curvature, target, links, *limits(fronthaul), proximal)
        start = warm_start._replace(barrier=first)
        newton = fronthaul.limits_loads and not usual and (not self.has_usual_form or state.stalled)
        (beamformers, change), solved = branch(
            newton,
            lambda: convex_step.solve(convex, start, wanted),
            lambda: (convex_step.at_prices(convex, wanted.barrier), start),
        )
        if self.accelerated:
            change = jnp.where(on_streak, matmul(change, step_in_gain(links, change)), change)
        turned = matmul(change, quantizers) if fronthaul.has_transform else quantizers
        # After a rare solve, the prices are a better start than its multipliers.
        return Design(beamformers, turned), solved if newton is True else warm_start

    def _accuracy(self, state: Ascent) -> tuple[Float[Array, ""], Float[Array, ""], Accuracy]:
        """The smallest useful barrier weight, the one to start from, and where to stop."""
        size = jnp.abs(state.best.objective) + jnp.finfo(state.gain.dtype).eps
        share = size / (len(self.problem.weights) + len(self.problem.channel))
        floor = linalg.by_precision(size, 1e-10, 1e-6) * share
        decrement = linalg.by_precision(size, 1e-15, 1e-8) * size
        if not self.accelerated:
            first = jnp.where(state.best.iterations == 0, 1e-3 * share, floor)
            return floor, first, Accuracy(floor, decrement, 60)
        # Scaling to capacity repairs first-order errors, so a step need only match recent progress.
        rough = floor + 1e-3 * state.gain * share
        return floor, rough, Accuracy(rough, decrement + 0.05 * state.gain * size, 12)


def _is_accurate(state: Ascent, found: Evaluated) -> Bool[Array, ""]:
    """Whether rounding is small. It grows with the SNR, and shows as a cautious step that loses."""
    best = jnp.maximum(state.best.objective, found.objective)
    snr = linalg.squared(found.forwarded.signal).sum((2, 3)).max()
    seen = jnp.where((state.streak == 0) & ~state.rejected, best - found.objective, 0)
    return (
        jnp.isfinite(found.objective)
        & (jnp.finfo(best.dtype).eps * snr <= _MOST_EXPECTED_ROUNDING * best)
        & (seen <= _MOST_SEEN_ROUNDING * best)
    )
