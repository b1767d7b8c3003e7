"""The caller's A for scalar quantizers, and the way back from it to what the BSs send.

The solvers keep one row for each output, at the SQNR of its bits. A has those rows, divided by the
root of each BS's `common_errors.noise_rise`. Without a transform, it also whitens a BS's own
errors: with C C^H their covariance, it is C^-1 times the rows.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.model import allocation, common_errors
from jcran.model.forwarding import Outputs, forward, output_powers
from jcran.model.noise import noise_under
from jcran.model.quantizers.quantization import NATS_PER_REAL_BIT, Quantization
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, received
from jcran.model.whitening import NATS_PER_BIT, Scaling
from jcran.problem import Problem

_NEARLY = 0.99  # of an SQNR: more than rounding takes from it
_STEPS_UNDER_A_BUDGET = 40
_UNLIMITED_BITS = 1e12  # An infinite capacity would make the derivatives NaN.


def to_caller(
    quantization: Quantization, scaling: Scaling, sent: Outputs
) -> Complex[Array, "L N N"]:
    """A in the caller's units and order. Without a transform, it is exactly triangular."""
    if not quantization.per_antenna:
        return scaling.by_station(linalg.matmul(sent.rows, linalg.invert_lower(scaling.noise_root)))
    assert sent.error_root is not None
    gains = linalg.diagonal(sent.rows) / linalg.diagonal(scaling.noise_root)
    return scaling.by_station(linalg.invert_lower(sent.error_root) * gains[:, None])


def from_caller(original: Problem, problem: Whitened, scaling: Scaling, design: Design) -> Design:
    """With the fewest bits that leave each output no more noise than the given A does.

    A may hold a noise rise, which is undone as far as the fronthaul allows. An A that is too
    fine for its link fits if errors that cancel make up the difference.
    """
    assert design.quantizers is not None
    quantization = problem.compression.quantization
    if quantization.per_antenna:
        design = design._replace(quantizers=_diagonal(design.quantizers))
    beamformers, rows = scaling.to_whitened(design)
    assert rows is not None
    given = output_powers(rows, received(problem, beamformers), noise_under(problem, beamformers))

    def at(scale: Float[Array, " L"]) -> Design:
        sqnr = quantization.reached(given * scale[:, None])
        gain = jnp.where(given > 0, sqnr, 1) / jnp.where(given > 0, given, 1)
        return Design(beamformers, jnp.sqrt(gain)[..., None] * rows)

    def loads_nats(scale: Float[Array, " L"]) -> Float[Array, " L"]:
        return NATS_PER_REAL_BIT * quantization.bits(given * scale[:, None]).sum(1)

    # The whitened capacities stop at a ceiling for the power limits, which a design may exceed.
    links, total = jax.tree.map(
        lambda bits: NATS_PER_BIT * jnp.minimum(bits, _UNLIMITED_BITS),
        (original.capacity[scaling.decompression_order], original.total_capacity),
    )
    unscaled = jnp.ones_like(links)
    if total is not None:
        links = jnp.minimum(links, total - loads_nats(unscaled).sum() + loads_nats(unscaled))
    least = common_errors.LEAST_RISE if total is None else 1
    # No rise exceeds the number of BSs.
    most = allocation.largest_scale(quantization, given, links, least, 2 * len(links))

    def undone(scale: Float[Array, " L"]) -> Float[Array, " L"]:
        """Whole bits never go up for a rise that fills only a part of the step."""
        forwarded = forward(problem, at(scale), tightened=False)
        reception = receive(problem, forwarded.signal, refined=True)
        rise = common_errors.noise_rise(problem, at(scale), forwarded, reception)
        if quantization.quantizer.whole_bits:
            sent = quantization.reached(given * most[:, None])
            scale = jnp.where((given * rise[:, None] >= _NEARLY * sent).all(1), most, 1)
        else:
            scale = jnp.where(rise <= most, jnp.where(rise < 1, 1, rise), most)
        # In float32, rounding moves the correlation of nearly identical inputs.
        cancelled = 1 - rise >= linalg.by_precision(rise, _NEARLY, 0.5) * (1 - most)
        return jnp.where(most < 1, jnp.where(cancelled, most, 1), scale)

    if total is None:  # a design then fills its links, and so is found at once
        return at(undone(most))
    steps = 0 if quantization.quantizer.whole_bits else _STEPS_UNDER_A_BUDGET
    scale = undone(lax.fori_loop(0, steps, lambda _, scale: jnp.sqrt(scale * undone(scale)), most))
    fits = loads_nats(scale).sum() <= total + linalg.by_precision(total, 1e-6, 1e-3)
    return at(jnp.where(fits, scale, unscaled))


def _diagonal(quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
    """Those that leave each antenna as much noise as the triangular ones do."""
    own = jnp.diagonal(quantizers, axis1=1, axis2=2)
    sent, eye = own != 0, linalg.identity_like(quantizers)
    own = jnp.where(sent, own, 1)
    unit = jnp.tril(quantizers, -1) / own[..., None] + eye
    noise = (linalg.squared(linalg.invert_lower(unit)) / linalg.squared(own)[:, None]).sum(2)
    return eye * jnp.where(sent, noise**-0.5, 0)[..., None]
