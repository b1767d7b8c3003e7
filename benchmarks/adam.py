"""The strongest peer: Adam in JAX, on parameters for which every design is feasible.

It is written for the linear receiver, single-user compression, two antennas a BS and one stream,
with closed forms for all 2 x 2 matrices. It shares no code with the library.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Complex, Float

import jcran


class Whitened(NamedTuple):
    channel: Complex[Array, "L K 2 M"]
    weights: Float[Array, " K"]
    capacity_nats: Float[Array, " L"]


class Tuning(NamedTuple):
    steps: int
    learning_rate: float
    momentum: float


class _Parameters(NamedTuple):
    """Real and imaginary parts lie along the last axis. A user's amplitude is sin(angle)."""

    beams: Float[Array, "K M 2"]
    quantizers: Float[Array, "L 2 2 2"]
    angles: Float[Array, " K"]


def whitened(problem: jcran.Problem) -> Whitened:
    whitener, amplitude = np.linalg.inv(np.linalg.cholesky(problem.noise)), np.sqrt(problem.power)
    channel = whitener[:, :, None] @ problem.channel * amplitude[:, None, :, None, None]
    return Whitened(*map(jnp.asarray, (channel, problem.weights, problem.capacity * np.log(2))))


def score(problem: jcran.Problem, design: tuple[Array, Array]) -> jcran.Evaluation:
    """Score a batch of whitened designs by jcran's exact formulas."""
    beamformers = np.asarray(design[0]) * np.sqrt(problem.power)[..., None]
    quantizers = np.asarray(design[1]) @ np.linalg.inv(np.linalg.cholesky(problem.noise))
    return jcran.evaluate(problem, beamformers[..., None], quantizers, receiver="mmse")


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def _trace_and_determinant(matrix: Complex[Array, "L 2 2"]) -> tuple[Array, Array]:
    top, bottom = matrix[:, 0, 0].real, matrix[:, 1, 1].real
    return top + bottom, top * bottom - (matrix[:, 0, 1] * matrix[:, 1, 0]).real


def _design(drop: Whitened, point: _Parameters) -> tuple[Array, Array, Array]:
    """The beams, the quantizers scaled to fill their links, and what each BS hears."""
    beams, shapes = (jax.lax.complex(each[..., 0], each[..., 1]) for each in point[:2])
    beams *= (jnp.sin(point.angles) * jax.lax.rsqrt((point.beams**2).sum((1, 2))))[:, None]
    heard = jnp.einsum("lknm,km->lnk", drop.channel, beams)
    sent = shapes @ (heard @ _adjoint(heard) + jnp.eye(2)[None]) @ _adjoint(shapes)
    (trace, determinant), room = _trace_and_determinant(sent), jnp.expm1(drop.capacity_nats)
    scale = 2 * room / (trace + jnp.sqrt(trace**2 + 4 * determinant * room))
    return beams, shapes * jnp.sqrt(scale)[:, None, None], heard


def _loss(point: _Parameters, drop: Whitened) -> Float[Array, ""]:
    """Minus the weighted sum rate, by the smaller of the two inverses that give the MSEs."""
    (stations, users), eye = drop.channel.shape[:2], jnp.eye(2)[None]
    _, quantizers, heard = _design(drop, point)
    signal, noise = quantizers @ heard, quantizers @ _adjoint(quantizers) + eye
    columns = signal.reshape(-1, users)
    if users <= 2 * stations:
        trace, determinant = (each[:, None, None] for each in _trace_and_determinant(noise))
        filtered = (((trace * eye - noise) / determinant) @ signal).reshape(-1, users)
        errors = jnp.diag(jnp.linalg.inv(jnp.eye(users) + _adjoint(columns) @ filtered)).real
    else:
        blocks = jnp.einsum("lab,lm->lamb", noise, jnp.eye(stations)).reshape(2 * stations, -1)
        filters = jnp.linalg.inv(columns @ _adjoint(columns) + blocks) @ columns
        errors = 1 - (columns.conj() * filters).sum(0).real
    return drop.weights @ jnp.log2(errors)


def _solve_drop(drop: Whitened, tuning: Tuning) -> tuple[Array, Array]:
    stations, users = drop.channel.shape[:2]
    gains = jnp.einsum("lknm,lknp->kmp", drop.channel.conj(), drop.channel)
    first = jnp.linalg.eigh(gains)[1][..., -1], jnp.tile(jnp.eye(2) + 0j, (stations, 1, 1))
    beams, shapes = (jnp.stack([each.real, each.imag], -1) for each in first)
    start = _Parameters(beams, shapes, jnp.full(users, 1.3))
    optimiser = optax.adam(tuning.learning_rate, tuning.momentum)

    def step(_: Array, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(_loss)(carry[0], drop), carry[1])
        return optax.apply_updates(carry[0], updates), state

    end, _ = jax.lax.fori_loop(0, tuning.steps, step, (start, optimiser.init(start)))
    return _design(drop, end)[:2]


solve = jax.jit(jax.vmap(_solve_drop, (0, None)))
