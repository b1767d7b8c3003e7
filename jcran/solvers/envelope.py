"""The derivative of the optimum, which is that of the Lagrangian at the final design."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Complex, Float

from jcran.compute import derivatives, linalg
from jcran.model import scoring
from jcran.model.compressions.compression import Compression
from jcran.model.receivers.receiver import Receiver
from jcran.model.utilities.utility import Utility
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.problem import Problem
from jcran.solution import Solution

# What `optimum` reads of a solution.
SOLUTION_FIELDS: tuple[str, ...] = (
    "beamformers",
    "quantizers",
    "decoding_order",
    "decompression_order",
)
SOLUTION_FIELDS += ("rates", "fronthaul", "prices", "objective", "marginal_weights")
_GAINS = ("channel", "noise", "channel_error")
_SPARE_BITS = 0.01  # a link with more than this unused is held back by the budget alone


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def optimum(
    receiver: Receiver,
    compression: Compression,
    utility: Utility,
    problem: Problem,
    solution: Solution,
) -> Float[Array, ""]:
    """The solution's objective, as a differentiable function of the one drop that it solves."""
    return jnp.asarray(solution.objective)


@partial(optimum.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _optimum_jvp(
    receiver: Receiver, compression: Compression, utility: Utility, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    problem, solution = lax.stop_gradient(primals)
    orders = Orders(solution.decoding_order, solution.decompression_order)
    moves = {k: v for k, v in tangents[0].arrays().items() if not isinstance(v, SymbolicZero)}
    worth = solution.marginal_weights if utility.fair else problem.weights

    def lagrangian(arrays: dict[str, Array], beamformers: Array) -> Array:
        design = Design(beamformers, solution.quantizers)
        scored = scoring.evaluate(
            problem.with_arrays(**arrays), design, orders, receiver, compression
        )
        return worth @ scored.rates - solution.prices @ scored.fronthaul

    slopes = _capacity_prices(problem, solution, compression)
    slopes["weights"] = utility.weight_slopes(problem.weights, solution.rates, worth)
    if moves.keys() - slopes.keys():
        gains = {name: array for name, array in problem.arrays().items() if name in _GAINS}
        in_gains, in_beamformers = jax.grad(lagrangian, (0, 1))(gains, solution.beamformers)
        slopes |= in_gains
    if "power" in moves:
        slope_at = jax.grad(partial(lagrangian, {}))
        slopes["power"] = _power_prices(problem, solution.beamformers, in_beamformers, slope_at)

    first_only = derivatives.refusal(primals[0], "Solution.objective has no second derivative")
    known = jnp.where(jnp.isfinite(solution.objective), 1, jnp.nan)
    rise = sum(
        ((first_only(known * slopes[name]) * move).real.sum() for name, move in moves.items()),
        jnp.zeros_like(solution.objective),
    )
    return optimum(receiver, compression, utility, *primals), rise


def _capacity_prices(
    problem: Problem, solution: Solution, compression: Compression
) -> dict[str, Array]:
    """A bit more of a limit goes to the link that gains most among those that may use it."""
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
    """A beamformer grows with its limit. A user with no power at all takes its best direction."""
    powerless = problem.power == 0

    def of_first_power() -> Array:
        """The Lagrangian is v^H G v for a faint v, so its slope along each antenna gives G."""
        channel, noise = jnp.asarray(problem.channel), jnp.asarray(problem.noise)
        heard = linalg.squared(channel).sum((2, 3))
        if problem.channel_error is not None:
            heard += linalg.trace(jnp.asarray(problem.channel_error))
        snr = heard / linalg.trace(noise)[:, None]
        faint = jnp.where(snr.any(0), jnp.finfo(snr.dtype).eps ** 0.25 * lax.rsqrt(snr.sum(0)), 1)

        def column(direction: Array) -> Array:
            probe = jnp.zeros_like(beamformers).at[..., 0].set(faint[:, None] * direction[None])
            probed = jnp.where(powerless[:, None, None], probe, beamformers)
            return slope_at(probed)[..., 0].conj() / (2 * faint[:, None])

        columns = lax.map(column, jnp.eye(beamformers.shape[1], dtype=faint.dtype))
        return linalg.eigh(columns.transpose(1, 2, 0))[0][:, 0]

    scaled = (slope * beamformers).real.sum((1, 2)) / (2 * jnp.where(powerless, 1, problem.power))
    first = lax.cond(powerless.any(), of_first_power, lambda: scaled)
    return jnp.maximum(jnp.where(powerless, first, scaled), 0)
