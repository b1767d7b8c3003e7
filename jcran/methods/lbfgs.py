"""L-BFGS on a form of the problem that has no constraints.

V = 2X / (1 + ||X||^2) cannot exceed its power. A = (exp(Y^2) - I)^1/2 F, where F whitens the BS's
(conditional) received covariance, loads its link with exactly Tr(Y^2), set to the capacity.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, matmul
from jcran.compute.loops import iterate, select
from jcran.methods.method import Options
from jcran.methods.stages import BuiltIn
from jcran.model.compressions import Compression
from jcran.model.filling import condition_on
from jcran.model.fronthaul.vector import filled
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.optimisation.ascent import (
    FIRST_GAIN,
    Outcome,
    Stopping,
    not_started,
    recent_gain,
    record,
)
from jcran.solvers.start import break_symmetry, strongest_directions

_OPTIMISER = optax.lbfgs(memory_size=20)


class Parameters(NamedTuple):
    """X as real and imaginary parts, and the Hermitian Y packed."""

    users: Float[Array, "2 K M d"]
    stations: Float[Array, "L N N"]


class State(NamedTuple):
    parameters: Parameters
    optimiser: Any
    loss: Float[Array, ""]
    gradient: Parameters
    gain: Float[Array, ""]
    iteration: Int[Array, ""]
    history: Float[Array, " T"] | None
    done: Bool[Array, ""]


def _amplitude(y: Array) -> Array:
    """sign(y) (exp(y^2) - 1)^1/2, smooth through zero."""
    square = y**2 + jnp.finfo(y.dtype).eps ** 2
    small = square < 1e-3
    ratio = jnp.expm1(jnp.where(small, 1, square)) / jnp.where(small, 1, square)
    return y * jnp.sqrt(jnp.where(small, 1 + square / 2 + square**2 / 6 + square**3 / 24, ratio))


def _learnt_share(y: Array) -> Array:
    return -jnp.expm1(-(y**2) / 2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_matrix(
    function: Callable, matrix: Complex[Array, "*batch N N"]
) -> Complex[Array, "*batch N N"]:
    """A function of a Hermitian matrix. Unlike `eigh`, it has a derivative at equal eigenvalues."""
    values, basis = linalg.eigh(matrix)
    return matmul(basis * function(values)[..., None, :], adjoint(basis))


@_of_matrix.defjvp
def _of_matrix_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, basis = linalg.eigh(primals[0])
    mapped, slope = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gaps = values[..., None] - values[..., None, :]
    close = jnp.abs(gaps) < jnp.finfo(values.dtype).eps ** 0.4
    secant = (mapped[..., None] - mapped[..., None, :]) / jnp.where(close, 1, gaps)
    secant = jnp.where(close, (slope[..., None] + slope[..., None, :]) / 2, secant)
    tangent = secant * matmul(adjoint(basis), matmul(tangents[0], basis))
    return matmul(basis * mapped[..., None, :], adjoint(basis)), matmul(
        basis, matmul(tangent, adjoint(basis))
    )


def to_design(problem: Whitened, parameters: Parameters) -> Design:
    free, packed = lax.complex(*parameters.users), parameters.stations
    beamformers = free * (2 / (1 + transmit_power(free)[:, None, None]))
    packed *= jnp.sqrt(problem.fronthaul.capacities.links / (packed**2).sum((1, 2)))[:, None, None]
    exponent = linalg.unpack(packed)
    amplitude = _of_matrix(_amplitude, exponent)

    def one_link(own: Array, learnt: Array) -> tuple[Array, Callable]:
        whitener = linalg.invert_lower(_triangular(own))

        def condition(root: Array) -> Array:
            white = matmul(whitener, own)
            return root - matmul(matmul(root, adjoint(white)), matmul(learnt, white))

        return whitener, condition

    signal, noise = problem.heard_in_white_noise(beamformers)
    root = problem.link_root(signal)
    whiteners = problem.fronthaul.compression.decompress(
        root, one_link, _of_matrix(_learnt_share, exponent)
    )
    return Design(beamformers, noise.from_white(matmul(amplitude, whiteners)))


def _triangular(own: Complex[Array, "*links N n"]) -> Complex[Array, "*links N N"]:
    """The Cholesky factor of own @ own^H. A link's root that is square is one already."""
    if own.shape[-2] == own.shape[-1]:
        return own
    return (
        roots.triangular_root(own) if linalg.is_single(own) else linalg.cholesky(linalg.gram(own))
    )


def _usual_start(problem: Whitened) -> Parameters:
    # Full power is ||X|| = 1, where the slope in power vanishes, so start a little inside.
    free = 0.8 * strongest_directions(problem)
    scale = jnp.sqrt(jnp.maximum(problem.fronthaul.capacities.links, 1))
    stations = scale[:, None, None] * jnp.eye(problem.channel.shape[1], dtype=scale.dtype)[None]
    stations = break_symmetry(problem, stations.astype(free.dtype)).real
    return Parameters(jnp.stack([free.real, free.imag]), stations)


def _from_design(problem: Whitened, design: Design) -> Parameters:
    """The inverse of `to_design`, but for keeping a ten-thousandth inside each power limit."""
    power = transmit_power(design.beamformers)[:, None, None]
    free = design.beamformers / (1 + jnp.sqrt(jnp.maximum(1 - power, 1e-4)))

    def one_link(own: Array, quantizer: Array) -> tuple[Array, Callable]:
        sqnr = linalg.gram(adjoint(matmul(quantizer, _triangular(own))))
        exponent = _of_matrix(lambda x: jnp.sqrt(jnp.log1p(jnp.maximum(x, 0))), sqnr)
        return exponent, partial(condition_on, matmul(quantizer, own))

    signal, noise = problem.heard_in_white_noise(design.beamformers)
    root = problem.link_root(signal)
    exponents = problem.fronthaul.compression.decompress(
        root, one_link, noise.to_white(design.quantizers)
    )
    return Parameters(jnp.stack([free.real, free.imag]), linalg.pack(exponents))


def _loss(problem: Whitened, parameters: Parameters) -> Float[Array, ""]:
    signal = problem.forward(to_design(problem, parameters)).signal
    loss = -problem.objective(receive(problem, signal).rates_nats)
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def _step(data: tuple[Whitened, Stopping], state: State) -> State:
    problem, stopping = data
    updates, optimiser = _OPTIMISER.update(
        state.gradient,
        state.optimiser,
        state.parameters,
        value=state.loss,
        grad=state.gradient,
        value_fn=partial(_loss, problem),
    )
    loss, gradient = (optax.tree.get(optimiser, name) for name in ("value", "grad"))
    kept = (loss < state.loss) & jnp.isfinite(optax.tree.norm(gradient))
    # After a refused step, the memory is cleared and the next one follows the gradient.
    parameters, optimiser, loss, gradient = select(
        kept,
        (optax.apply_updates(state.parameters, updates), optimiser, loss, gradient),
        (state.parameters, _OPTIMISER.init(state.parameters), state.loss, state.gradient),
    )
    gain, iteration = recent_gain(state.gain, -state.loss, -loss), state.iteration + 1
    done = (gain < stopping.tolerance / 10) | (iteration >= stopping.max_iterations)
    return State(
        parameters,
        optimiser,
        loss,
        gradient,
        gain,
        iteration,
        record(state.history, iteration, -loss),
        done,
    )


def _minimise(problem: Whitened, parameters: Parameters, stopping: Stopping) -> Outcome:
    loss, gradient = jax.value_and_grad(partial(_loss, problem))(parameters)
    first = jnp.int32(0)
    state = State(
        parameters,
        _OPTIMISER.init(parameters),
        loss,
        gradient,
        jnp.full_like(loss, FIRST_GAIN),
        first,
        record(stopping.history, first, -loss),
        ~jnp.isfinite(loss) | (stopping.max_iterations == 0),
    )
    state = iterate(_step, (problem, stopping), state)
    # The dimensions of an A can end 240 dB apart, and the first pass then lifts the weak one out of
    # rounding error. The second meets the capacity exactly. Being a loop, it also keeps XLA from
    # computing A anew, with other rounding, for the rates.
    design = lax.fori_loop(
        0,
        2,
        lambda _, design: filled(problem, design),
        to_design(problem, state.parameters),
    )
    return not_started(design, problem.weights, stopping)._replace(
        objective=-state.loss,
        iterations=state.iteration,
        converged=state.gain < stopping.tolerance / 10,
        history=state.history,
    )


class _LBFGS(BuiltIn):
    def start(self, problem: Whitened, given: Design | None, options: Options) -> Parameters:
        return _usual_start(problem) if given is None else _from_design(problem, given)

    def ascend(self, problem: Whitened, start: Parameters, options: Options) -> Outcome:
        return _minimise(problem, start, options.stopping)


def _gradient_numbers(shape: tuple[int, ...], compression: Compression) -> int:
    """The gradient's memory: the signal at each stage, and each step of the decompression."""
    stations, _, antennas, _ = shape
    steps = 3 * stations * (stations * antennas) ** 2 * compression.side_information
    return 8 * math.prod(shape) + steps


METHOD = _LBFGS(
    name="lbfgs",
    summary="Joint design by L-BFGS, with every link full.",
    joint=True,
    takes_relaxations=False,
    needs_gradient=True,
    extra_numbers=_gradient_numbers,
)
