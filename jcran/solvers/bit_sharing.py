"""Sharing each link's capacity among the local outputs of distributed operation.

With p_kl the utility's slope in the load of an output, a step adds a multiple of ln p_kl to that
load, and then lowers all of a link's loads alike until they fit. At a multiple of 1, and with the
cost of each output's distortion held, that is reverse water-filling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jcran.base.schema import pytree
from jcran.model import lsfd
from jcran.model.lsfd import OPTIMAL, Decoding, Outputs
from jcran.optimisation.ascent import Ascent, Outcome, Step, Stopping, Trial, ascend, not_started
from jcran.optimisation.utilities import log_of_soft_minimum

_MOST_NATS = 40.0  # of an output: as good as no limit
_LEAST_NATS = 1e-9  # which an output keeps, so that it has a slope
_SHARPNESS = (8.0, 64.0, 512.0)  # of the smooth minimum, in one ascent after another
_LONGER, _SHORTER = 1.25, 0.4


class _Memory(NamedTuple):
    candidate: Float[Array, "K L"]
    length: Float[Array, ""]


@pytree
class _BitStep(Step):
    outputs: Outputs
    weights: Float[Array, " K"]
    budget_nats: Float[Array, " L"]
    sharpness: Float[Array, ""]
    decoding: Decoding

    accelerated = False

    def init(self, start: Float[Array, "K L"]) -> _Memory:
        return _Memory(start, jnp.ones((), start.dtype))

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        loads = state.memory.candidate
        (value, rates), slopes = jax.value_and_grad(self._objective, has_aux=True)(loads)
        return Trial(loads, value, rates, self.weights, slopes)

    def back(self, state: Ascent, trial: Trial) -> _Memory:
        return _Memory(state.best.design, _SHORTER * state.memory.length)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> _Memory:
        length = state.memory.length * jnp.where(state.streak > 0, _LONGER, 1)
        slopes = jnp.nan_to_num(trial.details)
        floor = 1e-12 * slopes.max(0, keepdims=True)
        tiny = jnp.finfo(slopes.dtype).tiny
        rises = jnp.log(jnp.maximum(jnp.maximum(slopes, floor), tiny))
        return _Memory(self.filled(trial.design + length * (rises - rises.max(0)[None])), length)

    def must_stop(self, state: Ascent) -> Bool[Array, ""]:
        return ~(state.best.objective > 0)

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        return super().has_converged(state, tolerance) | (state.best.objective == 0)

    def filled(self, loads: Float[Array, "K L"]) -> Float[Array, "K L"]:
        """The nearest loads that add up to each link's budget."""
        sent, users = self.outputs.sent, len(loads)
        least = jnp.minimum(_LEAST_NATS, self.budget_nats / users)
        spare = self.budget_nats - least * sent.sum(0, dtype=loads.dtype)
        loads = jnp.where(sent, loads, -jnp.inf)
        counts = jnp.arange(1, users + 1, dtype=loads.dtype)[:, None]
        level = ((-jnp.sort(-loads, 0).cumsum(0) - spare[None]) / counts).max(0)
        above = jnp.where(sent, jnp.maximum(loads - level[None], 0), 0)
        above *= jnp.where(above.sum(0) > spare, spare / above.sum(0), 1)[None]  # by rounding
        unlimited = self.budget_nats >= _MOST_NATS * sent.sum(0, dtype=loads.dtype)
        return jnp.where(sent, jnp.where(unlimited[None], _MOST_NATS, least[None] + above), 0)

    def _objective(self, loads: Float[Array, "K L"]) -> tuple[Array, Float[Array, " K"]]:
        rates = lsfd.rates_nats(self.outputs, loads, OPTIMAL)
        if self.decoding.utility.smooth:
            return self.decoding.utility.equivalent_rate(self.weights, rates), rates
        smooth = log_of_soft_minimum(self.weights, rates, self.sharpness)
        return jnp.where(self.weights.any(), jnp.exp(smooth), 0), rates


def share_bits(
    outputs: Outputs,
    decoding: Decoding,
    weights: Float[Array, " K"],
    capacity_nats: Float[Array, " L"],
    stopping: Stopping,
) -> Outcome:
    """Ascend from equal shares. The design is each output's load. Unheard users do not count.

    The bits are always shared as for optimal LSFD. With other weights a poor output would be
    starved on however wide a link, which is better LSFD by another name.
    """
    budget = jnp.minimum(capacity_nats, _MOST_NATS * outputs.sent.sum(0, dtype=weights.dtype))
    weights = jnp.where((outputs.sent & (budget > 0)[None]).any(1), weights, 0)
    sharpness = jnp.array(_SHARPNESS[: 1 if decoding.utility.smooth else None], weights.dtype)

    def ascend_at(before: Outcome, sharpness: Float[Array, ""]) -> tuple[Outcome, None]:
        step = _BitStep(outputs, weights, budget, sharpness, decoding)
        found = ascend(step, not_started(step.filled(before.design), weights, stopping), stopping)
        return found._replace(iterations=before.iterations + found.iterations), None

    equal = not_started(jnp.zeros_like(outputs.rest), weights, stopping)
    found = lax.scan(ascend_at, equal, sharpness)[0]
    if decoding.weighting is OPTIMAL:
        return found
    return found._replace(rates_nats=lsfd.rates_nats(outputs, found.design, decoding.weighting))
