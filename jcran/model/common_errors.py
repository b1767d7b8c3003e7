"""What it costs that BSs which hear the same users make similar quantization errors.

An A cannot hold errors that are alike at different BSs. So each BS's own errors are raised until
they cost as much of the sum rate. Where the errors cancel each other, they are lowered instead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul
from jcran.model.forwarding import Forwarded, Outputs, forward
from jcran.model.quantizers import correlation
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, received

# Below this share of the sum rate they are left out, and from twice as much they count in full.
# Most designs then keep the SQNR of their bits, and the rates that the ascent has maximised.
_NEGLIGIBLE_LOSS = 2e-3
# The same for a gain. It is larger, since a gain leaves A with more SQNR than its bits have.
_NEGLIGIBLE_GAIN = 5e-3
LEAST_RISE = 0.5
_CORRECTIONS = 3
_MOST_CANCELLED = 0.9  # of a stream's noise. The series is too rough to promise more.


def noise_rise(
    problem: Whitened, design: Design, forwarded: Forwarded, reception: Reception
) -> Float[Array, " L"]:
    """The factor on each BS's errors, from `LEAST_RISE` to the number of BSs.

    The loss to match is that of the receiver whose filters take the errors as uncorrelated. Under a
    budget it is at least 1, since no full link would then show which bits a lowered A stands for.
    """
    outputs, sum_rate = forwarded.outputs, reception.rates_nats.sum()
    assert outputs is not None
    if len(outputs.sqnr) == 1:
        return jnp.ones(1, sum_rate.dtype)
    added, by_stream = _passed(problem, design, forwarded, reception)
    streams = reception.filters.shape[-1]
    sinr = jnp.repeat(jnp.expm1(reception.rates_nats / streams), streams)
    by_stream = jnp.maximum(by_stream, -_MOST_CANCELLED * sinr / (1 + sinr))
    loss = jnp.log1p(_ratio(by_stream * sinr, by_stream + sinr)).sum()
    if problem.capacities_nats.total is not None:
        loss = jnp.maximum(loss, 0)
    added = jnp.where(added * loss > 0, jnp.maximum(added, LEAST_RISE - 1), 0)

    def corrected(_: Array, added: Float[Array, " L"]) -> Float[Array, " L"]:
        trial = design._replace(quantizers=raised(outputs, 1 + added).rows)
        signal = forward(problem, trial, False, outputs.error_root).signal
        lost = sum_rate - receive(problem, signal, refined=True).rates_nats.sum()
        return jnp.clip(added * _ratio(abs(loss), abs(lost)), LEAST_RISE - 1, len(added) - 1)

    negligible = sum_rate * jnp.where(loss > 0, _NEGLIGIBLE_LOSS, _NEGLIGIBLE_GAIN)
    counted = jnp.clip(_ratio(abs(loss), negligible) - 1, 0, 1)
    return 1 + jnp.where(counted > 0, counted * lax.fori_loop(0, _CORRECTIONS, corrected, added), 0)


def raised(outputs: Outputs, rise: Float[Array, " L"]) -> Outputs:
    return outputs._replace(rows=outputs.rows * lax.rsqrt(rise)[:, None, None])


def _passed(
    problem: Whitened, design: Design, forwarded: Forwarded, reception: Reception
) -> tuple[Float[Array, " L"], Float[Array, " Kd"]]:
    """What the errors' likeness adds behind the users' filters.

    First over each BS's own errors: two BSs share it in proportion to those. Then over each
    stream's MSE.
    """
    assert forwarded.outputs is not None and forwarded.whitener is not None
    rows, sqnr, error_root = forwarded.outputs
    assert error_root is not None
    quantizer, (stations, antennas) = problem.compression.quantization.quantizer, sqnr.shape
    white = matmul(adjoint(forwarded.whitener), reception.filters.reshape(stations, antennas, -1))
    filters = linalg.solve_lower(error_root, white, transposed=True)
    signal = matmul(rows, received(problem, design.beamformers).reshape(filters.shape))

    # Each BS meets the half of the others that follow it in a ring, so that every pair comes once.
    # Only the BSs opposite each other in the ring meet twice.
    offsets = np.arange(1, stations // 2 + 1)
    following = (np.arange(stations)[:, None] + offsets[None]) % stations
    weights = jnp.asarray(np.where(2 * offsets == stations, 0.5, 1).repeat(antennas), sqnr.dtype)

    def with_others(indices: tuple[Array, Array]) -> tuple[Array, Float[Array, " Kd"]]:
        own, others = indices
        their_signal, their_filters = (lax.collapse(x[others], 0, 2) for x in (signal, filters))
        covariance = matmul(signal[own], adjoint(their_signal))
        errors = correlation.between(quantizer, covariance, sqnr[own], sqnr[others].ravel())
        errors = 2 * weights[None] * errors
        by_output = (errors * matmul(filters[own], adjoint(their_filters)).conj()).real
        by_stream = filters[own].conj() * matmul(errors, their_filters)
        return by_output.reshape(antennas, -1, antennas).sum((0, 2)), by_stream.real.sum(0)

    by_pair, by_stream = lax.map(with_others, (jnp.arange(stations), jnp.asarray(following)))
    alone = linalg.squared(white).sum((1, 2))
    shares = _ratio(by_pair, alone[:, None] + alone[following])
    return shares.sum(1).at[following].add(shares), by_stream.sum(0)


def _ratio(above: Float[Array, "*shape"], below: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(below > 0, above, 0) / jnp.where(below > 0, below, 1)
