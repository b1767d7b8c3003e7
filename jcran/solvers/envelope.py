"""The derivative of the optimum, which is that of the Lagrangian at a converged design."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.model import scoring
from jcran.model.compressions import Compression
from jcran.model.whitened import Design, scaled
from jcran.model.whitening import Model, Orders
from jcran.problem import Problem
from jcran.solution import Solution

_GAINS = ("channel", "noise", "channel_error")
_SPARE_BITS = 0.01  # a link with more than this unused is held back by the budget alone


def slopes(
    problem: Problem,
    model: Model,
    solution: Solution,
    names: Collection[str],
) -> dict[str, Array]:
    """The gradient of one drop's optimum in the problem's arrays of these names."""
    compression, utility = model.compression, model.utility
    orders = Orders(jnp.asarray(solution.decoding_order), jnp.asarray(solution.decompression_order))
    worth: Any = solution.marginal_weights if utility.fair else problem.weights
    beamformers, quantizers = jnp.asarray(solution.beamformers), jnp.asarray(solution.quantizers)

    def lagrangian(arrays: dict[str, Array], beamformers: Array) -> Array:
        design = Design(beamformers, quantizers)
        scored = scoring.evaluate(problem.with_arrays(**arrays), model, design, orders)
        return worth @ scored.rates - solution.prices @ scored.fronthaul

    found = _capacity_prices(problem, solution, compression)
    found["weights"] = utility.weight_slopes(
        jnp.asarray(problem.weights), jnp.asarray(solution.rates), worth
    )
    if set(names) - found.keys():
        gains = {name: array for name, array in problem.arrays().items() if name in _GAINS}
        in_gains, in_beamformers = jax.grad(lagrangian, (0, 1))(gains, beamformers)
        found |= in_gains
    if "power" in names:
        slope_at = jax.grad(partial(lagrangian, {}))
        found["power"] = _power_prices(problem, beamformers, in_beamformers, slope_at)
    known = jnp.where(jnp.isfinite(jnp.asarray(solution.objective)), 1, jnp.nan)
    return {name: known * found[name] for name in names}


def _capacity_prices(
    problem: Problem, solution: Solution, compression: Compression
) -> dict[str, Array]:
    """The slopes in the capacities: a further bit goes to the dearest link that may use it."""
    order = solution.decompression_order
    may_use = compression.limited_sums(jnp.eye(len(order), dtype=solution.prices.dtype))
    prices = (may_use * solution.prices[order][:, None]).max(0)[jnp.argsort(order)]
    if problem.total_capacity is None:
        return {"capacity": prices}
    spare = problem.capacity - solution.fronthaul > _SPARE_BITS
    of_budget = jnp.where(spare, prices, 0).max()
    return {"capacity": jnp.maximum(prices - of_budget, 0), "total_capacity": of_budget}


def _power_prices(
    problem: Problem,
    beamformers: Complex[Array, "K M d"],
    slope: Complex[Array, "K M d"],
    slope_at: Callable[[Array], Array],
) -> Float[Array, " K"]:
    """The slopes in the powers: a beam grows with its limit, or from zero in its best direction."""
    powerless, users = problem.power == 0, len(problem.power)

    def of_first_power() -> Array:
        """The Lagrangian is v^H G v for a faint v, so its slope along each antenna gives G."""
        channel, noise = jnp.asarray(problem.channel), jnp.asarray(problem.noise)
        heard = linalg.squared(channel).sum((-2, -1))
        if problem.channel_error is not None:
            heard += linalg.trace(jnp.asarray(problem.channel_error))
        snr = (heard / linalg.trace(noise)[..., None]).reshape(-1, users)
        faint = jnp.where(snr.any(0), jnp.finfo(snr.dtype).eps ** 0.25 * lax.rsqrt(snr.sum(0)), 1)

        def column(direction: Array) -> Array:
            probe = jnp.zeros_like(beamformers).at[..., 0].set(faint[:, None] * direction[None])
            probed = scaled(probe, powerless) + scaled(beamformers, ~powerless)
            return scaled(slope_at(probed).conj(), problem.subbands / (2 * faint))[..., 0]

        columns = lax.map(column, jnp.eye(beamformers.shape[-2], dtype=faint.dtype))
        return linalg.eigh(jnp.moveaxis(columns, 0, -1))[0][..., 0].reshape(-1, users).max(0)

    along = (slope * beamformers).real.sum((-2, -1)).reshape(-1, users).sum(0)
    grown = along / (2 * jnp.where(powerless, 1, problem.power))
    first = lax.cond(powerless.any(), of_first_power, lambda: grown)
    return jnp.maximum(jnp.where(powerless, first, grown), 0)
