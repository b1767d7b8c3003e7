"""An ascent on the reported rates of real quantizers, with their bits held.

SCA takes the errors of different BSs as uncorrelated. With few bits that can be far off: several
BSs may send it the same few samples. So where the two objectives differ, L-BFGS goes on in the
beamformers and the transforms, with the full covariance of the errors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.compute.linalg import matmul
from jcran.compute.loops import select
from jcran.model.band import Band
from jcran.model.fronthaul.errors import forward_with_errors
from jcran.model.fronthaul.scalar import output_sqnrs
from jcran.model.fronthaul.vector import filled
from jcran.model.reception import decode, receive
from jcran.model.whitened import Design, Whitened, scaled, transmit_power
from jcran.optimisation.ascent import Outcome, Stopping, not_started, recent_gain, record
from jcran.optimisation.utilities import WEIGHTED_SUM, log_of_soft_minimum

_LEAST_MISMATCH = 0.01  # of the objective. An ascent would win back only a part of it.
_LEAST_TOLERANCE = 1e-4  # The model of the errors is no more accurate.
_SHARPNESS = 200.0  # of the smooth minimum
_INWARD = 0.1  # The map to V has no slope at full power, so the ascent starts this far inside.
_DIRECTIONS = optax.scale_by_lbfgs(memory_size=10)

# X and the rows of `_design`, each as its real and its imaginary part.
Parameters = tuple[Float[Array, "2 K M d"], Float[Array, "2 L N N"]]


class _State(NamedTuple):
    """The next trial is `point` + `direction`. `value` is the smoothed objective's logarithm."""

    best: Outcome
    point: Parameters
    value: Float[Array, ""]
    direction: Parameters
    memory: Any
    gain: Float[Array, ""]
    trials: Int[Array, ""]
    done: Bool[Array, ""]


def refine(problem: Whitened, found: Outcome, stopping: Stopping) -> Outcome:
    """Improve SCA's design as it is sent, and give it its true objective."""
    return (_refine_band if isinstance(problem, Band) else _refine_flat)(problem, found, stopping)


def _refine_band(problem: Whitened, found: Outcome, stopping: Stopping) -> Outcome:
    """Refine each subband within its own powers, at the marginal weights. Keep that if it gains."""
    alone = stopping._replace(history=None)

    def of_subband(flat: Whitened, own: Design) -> tuple[Design, Array, Array]:
        power = transmit_power(own.beamformers) + jnp.finfo(found.objective.dtype).tiny ** 0.5
        flat = flat.at_power(power).replace(weights=found.multipliers, utility=WEIGHTED_SUM)
        own = own._replace(beamformers=scaled(own.beamformers, lax.rsqrt(power)))
        modelled = flat.objective(receive(flat, flat.forward(own, False).signal).rates_nats)
        start = not_started(own, flat.weights, alone)
        best = _refine_flat(
            flat, start._replace(objective=modelled, converged=found.converged), alone
        )
        beamformers = scaled(best.design.beamformers, jnp.sqrt(power))
        return best.design._replace(beamformers=beamformers), best.iterations, best.converged

    def exact_rates(flat: Whitened, own: Design) -> Float[Array, " K"]:
        forwarded = forward_with_errors(flat, own)
        return decode(flat, forwarded.signal, forwarded.coupling).rates_nats

    refined, iterations, converged = problem.each(of_subband, found.design)
    both = jax.tree.map(lambda *each: jnp.stack(each), found.design, refined)
    values = lax.map(
        lambda own: problem.objective(problem.mean(problem.each(exact_rates, own))), both
    )
    gained, iterations = values[1] > values[0], found.iterations + iterations.max()
    design, objective = select(gained, (refined, values[1]), (found.design, values[0]))
    best = found._replace(design=design, objective=objective, converged=converged.all())
    return _after(best, iterations)


def _after(best: Outcome, iterations: Int[Array, ""]) -> Outcome:
    history = best.history
    if history is not None:
        history = record(history, jnp.minimum(iterations, len(history) - 1), best.objective)
    return best._replace(iterations=iterations, history=history)


def _refine_flat(problem: Whitened, found: Outcome, stopping: Stopping) -> Outcome:
    beamformers, rows = found.design
    sqnr = output_sqnrs(problem, found.design)
    white = matmul(rows, _signal_root(problem, beamformers))
    white *= jnp.where(sqnr > 0, lax.rsqrt(sqnr), 0)[..., None]
    power = transmit_power(beamformers)[:, None, None]
    free = beamformers / (1 + jnp.sqrt(jnp.maximum(1 - power, 0)))
    tolerance = jnp.maximum(stopping.tolerance, _LEAST_TOLERANCE)

    def value_at(point: Parameters) -> tuple[Float[Array, ""], tuple[Design, Float[Array, ""]]]:
        design = _design(problem, sqnr, *(lax.complex(*each) for each in point))
        forwarded = forward_with_errors(problem, design, sqnr)
        rates = decode(problem, forwarded.signal, forwarded.coupling).rates_nats
        objective = problem.objective(rates)
        if problem.utility.smooth:
            return jnp.log(objective), (design, objective)
        return log_of_soft_minimum(problem.weights, rates, _SHARPNESS), (design, objective)

    def step(state: _State) -> _State:
        trial = optax.tree.add(state.point, state.direction)
        (value, (design, objective)), gradient = jax.value_and_grad(value_at, has_aux=True)(trial)
        first, best = state.trials == 0, state.best
        best = best._replace(design=design, objective=objective)
        best = select(first | (objective > state.best.objective), best, state.best)
        kept = (value > state.value) & jnp.isfinite(optax.tree.norm(gradient))
        direction, memory = _direction(gradient, state.memory, trial)
        onward = select(
            kept,
            (trial, value, direction, memory),
            (state.point, state.value, optax.tree.scale(0.25, state.direction), state.memory),
        )
        gain = recent_gain(state.gain, jnp.exp(state.value), jnp.exp(onward[1]))
        gain = jnp.where(state.trials <= 1, state.gain, gain)
        agrees = ~(jnp.abs(objective - found.objective) > _LEAST_MISMATCH * objective)
        settled = (first & agrees) | (gain < tolerance)
        done = settled | (state.trials >= stopping.max_iterations)
        inward = -_INWARD * trial[0], jnp.zeros_like(trial[1])
        onward = select(first, (trial, state.value, inward, state.memory), onward)
        best = best._replace(converged=found.converged & settled)
        return _State(best, *onward, gain, state.trials + 1, done)

    point = jnp.stack([free.real, free.imag]), jnp.stack([white.real, white.imag])
    lowest = jnp.array(-jnp.inf, sqnr.dtype)
    state = _State(
        found,
        point,
        lowest,
        optax.tree.zeros_like(point),
        _DIRECTIONS.init(point),
        jnp.full_like(lowest, _LEAST_MISMATCH),
        jnp.int32(0),
        jnp.array(False),
    )
    state = lax.while_loop(lambda state: ~state.done, step, state)
    return _after(state.best, found.iterations + state.trials - 1)


def _direction(gradient: Parameters, memory: Any, point: Parameters) -> tuple[Parameters, Any]:
    """The L-BFGS direction, or where the objective is not concave, the gradient and no memory."""
    downhill = optax.tree.scale(-1, gradient)
    move, memory = _DIRECTIONS.update(downhill, memory, point)
    concave = optax.tree.vdot(move, downhill) > 0
    move, memory = select(concave, (move, memory), (downhill, _DIRECTIONS.init(point)))
    return optax.tree.scale(-1 / jnp.maximum(optax.tree.norm(move), 1), move), memory


def _design(
    problem: Whitened,
    sqnr: Float[Array, "L N"],
    free: Complex[Array, "K M d"],
    white: Complex[Array, "L N N"],
) -> Design:
    """V = 2 X / (1 + ||X||^2) is within its power, and each row of A is at the given SQNR.

    The rows are those of `white`, made orthonormal and applied to the BS's whitened signal.
    """
    beamformers = free * (2 / (1 + transmit_power(free)[:, None, None]))
    if not problem.fronthaul.has_transform:
        return filled(problem, Design(beamformers, white))
    sent = (sqnr > 0)[..., None]
    white = jnp.where(sent, white, 0)
    root = linalg.cholesky(linalg.gram(white) + jnp.where(sent, 0, linalg.identity_like(white)))
    rows = jnp.sqrt(sqnr)[..., None] * linalg.solve_lower(root, white)
    return Design(
        beamformers, matmul(rows, linalg.invert_lower(_signal_root(problem, beamformers)))
    )


def _signal_root(
    problem: Whitened, beamformers: Complex[Array, "K M d"]
) -> Complex[Array, "L N N"]:
    """The Cholesky factor of the covariance of what each BS hears."""
    signal, noise = problem.heard_in_white_noise(beamformers)
    root = roots.covariance_root(signal.reshape(*signal.shape[:2], -1), square_root=True)
    return root if noise.root is None else matmul(noise.root, root)
