"""Two questions about rate targets, each answered by steering one first-order max-min ascent.

The problem's weights are the targets, in nats, so a user has its target where r_k = R_k / w_k >= 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.base.schema import pytree
from jcran.compute import linalg
from jcran.model import scoring
from jcran.model.band import Band
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT
from jcran.optimisation.ascent import Ascent, Step, Trial
from jcran.solvers.candidates import shared_links
from jcran.solvers.fair.first_order import FirstOrderBandStep, FirstOrderStep, Memory

_PASSES_AHEAD = 5.0  # at the recent rise: what the ascent may still gain by itself
_PART_OF_DEFICIT = 0.3  # that the users who leave in one pass may stand for
_MARGIN_A_PASS = 2e-4  # ends a wait for users who could only just have their targets
_CAPACITY_STEP = 0.2
_PESSIMISM = 2.0  # how much faster than by e^-x a price may fall, as the multipliers shift


def _max_min(problem: Whitened) -> FirstOrderStep:
    return (FirstOrderBandStep if isinstance(problem, Band) else FirstOrderStep)(problem)


class _Admitted(NamedTuple):
    """`weights` are zero for the users who have left. `wait` counts the passes since one did."""

    inner: Memory
    weights: Float[Array, " K"]
    rise: Float[Array, ""]
    wait: Int[Array, ""]


@pytree
class AdmissionStep(Step):
    """Serve as many users as possible at their targets. The objective is one more than their count.

    The smooth objective's maximum bounds the minimum of r. So where it settles below 1, some user
    must leave, and those go first whose rates have the largest multipliers.
    """

    problem: Whitened

    accelerated = True

    def init(self, start: Design) -> _Admitted:
        problem = self.problem
        snr = problem.each(lambda flat: linalg.power_by_user(flat.channel))
        alone = problem.streams * jnp.log1p(problem.mean(snr) / problem.streams)
        if isinstance(problem, Band):  # where a user may put all its power into one subband
            alone = problem.streams * jnp.log1p(snr.max(0) / problem.streams)
        weights = jnp.where(alone >= problem.weights, problem.weights, 0)
        inner = _max_min(problem.replace(weights=weights)).init(start)
        return _Admitted(inner, weights, jnp.ones((), weights.dtype), jnp.int32(0))

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        memory, targets = state.memory, self.problem.weights
        trial = self._inner(memory).evaluate(state._replace(memory=memory.inner), usual)
        rates, rounding = trial.rates_nats, linalg.by_precision(targets, 1e-6, 1e-3)
        if self._is_approximate:
            sent = self.problem.fronthaul.as_sent(self.problem, trial.design)
            rates = NATS_PER_BIT * self.problem.mean(self.problem.each(scoring.score, sent).rates)
            rounding = 1e-3
        served = (memory.weights > 0) & (rates >= (1 + rounding) * targets)
        usable = jnp.isfinite(trial.objective) | ~memory.weights.any()
        count = jnp.where(usable, 1 + served.sum(dtype=targets.dtype), jnp.nan)
        waiting = ((memory.weights > 0) & ~served).any().astype(targets.dtype)
        return Trial(trial.design, count, rates, trial.multipliers, trial, gain=waiting)

    def back(self, state: Ascent, trial: Trial) -> _Admitted:
        inner = self._inner(memory := state.memory).back(state._replace(memory=memory.inner), trial)
        return memory._replace(inner=inner)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> _Admitted:
        memory, step = state.memory, self._inner(state.memory)
        inner = step.propose(state._replace(memory=memory.inner), trial.details, usual)
        _, log_ratios, shares, rise = trial.details.details
        rise = jnp.fmax(jnp.where(jnp.isfinite(rise), jnp.abs(rise), 1), memory.rise / 2)
        deficit = _MARGIN_A_PASS * memory.wait - step.smooth(memory.inner, log_ratios)
        deficit = deficit.astype(rise.dtype) - _PASSES_AHEAD * rise
        order = jnp.argsort(-shares)
        ahead = (shares[order].cumsum() * (order != order[0]))[jnp.argsort(order)]
        leaving = (memory.weights > 0) & (ahead < _PART_OF_DEFICIT * deficit)
        # A real quantizer's model misses each rate a little, so the targets make up for that.
        missed = jnp.nan_to_num(trial.details.rates_nats / trial.rates_nats, nan=1).clip(0.5, 2)
        weights = jnp.where(leaving | (memory.weights == 0), 0, self.problem.weights * missed)
        rise += (shares * leaving).sum() / 2
        wait = jnp.where(leaving.any(), 0, memory.wait + 1)
        return _Admitted(step.without(inner, leaving), weights, rise, wait)

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        return state.best.objective > (state.memory.weights > 0).sum()

    def _inner(self, memory: _Admitted) -> FirstOrderStep:
        return _max_min(self.problem.replace(weights=memory.weights))

    @property
    def _is_approximate(self) -> bool:
        """Whether the bits are final, and the ascent's rates only near those that they give."""
        fronthaul = self.problem.fronthaul
        relaxed = fronthaul.quantization.quantizer.integer_bits and fronthaul.limits_loads
        return fronthaul.is_scalar and not relaxed


class OnLinks(NamedTuple):
    """A design, and the capacities that it fills."""

    design: Design
    links_nats: Float[Array, " L"]


class _Provided(NamedTuple):
    inner: Memory
    links_nats: Float[Array, " L"]


@pytree
class CheapestStep(Step):
    """Move the capacities towards the cheapest at which the minimum of r is 1.

    There each link above its floor has the same price over cost, theta. If a link's quantizer is
    scaled by e^x, its load rises by about n x and its price falls by e^-x, where n counts its
    outputs in use. So a step takes a part of x = ln(price / (theta cost)), for the theta at which
    those prices predict r = 1. The objective says how nearly a design meets these conditions.
    """

    problem: Whitened
    floor_nats: Float[Array, " L"]
    cost: Float[Array, " L"]

    accelerated = True

    def init(self, start: OnLinks) -> _Provided:
        return _Provided(_max_min(self.problem).init(start.design), start.links_nats)

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        (inner, now), step = state.memory, self._inner(state.memory)
        trial, mean = step.evaluate(state._replace(memory=inner), usual), step.problem.mean
        found, log_ratios, shares, rise = trial.details
        links = shared_links(step.problem.replace(weights=trial.multipliers), found)
        outputs = mean((1 - linalg.diagonal(links.own_load)).sum(-1)).clip(now.clip(max=1) / 2)
        prices, level = mean(links.prices) / found.objective, shares @ log_ratios
        move = self._moved(now, prices, outputs, -level) - now
        spent = self.cost @ (now - self.floor_nats) + jnp.finfo(level.dtype).tiny
        residual = jnp.abs(level) + level - jnp.log(found.objective) + jnp.fmin(jnp.abs(rise), 1)
        residual += self.cost @ jnp.abs(move) / spent
        move *= inner.length
        least_rise = prices @ (move - _PESSIMISM * move**2 / outputs)
        own = trial._replace(details=(found._replace(links=links), log_ratios, shares, rise))
        return trial._replace(
            design=OnLinks(trial.design, now),
            objective=1 / (1 + residual),
            details=(own, now + move, least_rise),
            gain=residual / 10,
        )

    def back(self, state: Ascent, trial: Trial) -> _Provided:
        again = self.init(state.best.design)
        return again._replace(inner=again.inner._replace(length=state.memory.inner.length / 2))

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> _Provided:
        """The inner step is judged by what it gains beyond the change in the capacities."""
        (own, moved, least_rise), memory = trial.details, state.memory
        inner = self._inner(memory).propose(state._replace(memory=memory.inner), own, usual)
        return _Provided(inner._replace(log_ratios=inner.log_ratios + least_rise), moved)

    def _inner(self, memory: _Provided) -> FirstOrderStep:
        return _max_min(self.problem.with_capacities(links=memory.links_nats))

    def _moved(
        self,
        links_nats: Float[Array, " L"],
        prices: Float[Array, " L"],
        outputs: Float[Array, " L"],
        wanted: Float[Array, ""],
    ) -> Float[Array, " L"]:
        """The next capacities, which by their prices raise ln r by half of what is `wanted`."""
        tiny = jnp.finfo(prices.dtype).tiny ** 0.5
        prices, ceiling = jnp.maximum(prices, tiny), self.problem.fronthaul.capacities.ceiling
        worth = jnp.log(prices / jnp.maximum(self.cost, tiny))

        def at(log_theta: Float[Array, ""]) -> Float[Array, " L"]:
            rise = outputs * jnp.clip(_CAPACITY_STEP * (worth - log_theta), -0.5, 0.5)
            return jnp.maximum(jnp.minimum(links_nats + rise, ceiling), self.floor_nats)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            enough = prices @ (at(middle) - links_nats) >= wanted / 2
            return jnp.where(enough, middle, ends[0]), jnp.where(enough, ends[1], middle)

        reach = 1 / _CAPACITY_STEP
        return at(lax.fori_loop(0, 40, halve, (worth.min() - reach, worth.max() + reach))[0])
