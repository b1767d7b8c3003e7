"""Scaling given quantizers until their links are full, differentiably.

`scale_to_capacity` also rotates each quantizer and revives its dropped dimensions. Here the
paper's quantizer is only multiplied by a number. Any other needs that function.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, matmul
from jcran.model import allocation, fronthaul, sending
from jcran.model.compressions.compression import Compression
from jcran.model.noise import in_white_noise, noise_under
from jcran.model.receivers import mmse
from jcran.model.scoring import whiten_for_any_power
from jcran.model.whitened import Design
from jcran.model.whitening import NATS_PER_BIT, Orders, whiten
from jcran.problem import Problem


def fill_links(
    problem: Problem, design: Design, orders: Orders, compression: Compression
) -> Complex[Array, "L N N"]:
    """In the caller's units and order. A design without quantizers gets Q = beta * noise."""
    if compression.quantization.constrained:
        return _rounded(problem, design, orders, compression)
    whitened, scaling = whiten_for_any_power(problem, orders, mmse.RECEIVER, compression)
    given = design.quantizers
    if given is None:
        given = linalg.invert_lower(scaling.by_station(scaling.noise_root))
    beamformers, quantizers = scaling.to_whitened(design._replace(quantizers=given))

    def one_link(own: Array, link: tuple[Array, Array]) -> tuple[Array, Callable]:
        scale = _scale(link[0], own, link[1])
        seen = scale[..., None, None] * matmul(link[0], own)
        return scale, lambda root: condition_on(seen, root)

    assert quantizers is not None
    signal, noise = in_white_noise(whitened, beamformers)
    if design.quantizers is not None:
        quantizers = noise.to_white(quantizers)
    elif noise.whitener is not None:
        given = matmul(scaling.by_station(noise.whitener), given)
    root = fronthaul.link_root(whitened, signal)
    targets_nats = _equal_shares(problem)[scaling.decompression_order] * NATS_PER_BIT
    scales = compression.decompress(root, one_link, (quantizers, targets_nats))
    return scaling.by_station(scales)[:, None, None] * given


def _rounded(
    problem: Problem, design: Design, orders: Orders, compression: Compression
) -> Complex[Array, "L N N"]:
    """Fill the links as the solvers do. The powers in use say which antennas are strongest."""
    default = whiten(problem, orders, mmse.RECEIVER, compression)[1].decompression_order
    in_use = problem.with_arrays(power=linalg.squared(design.beamformers).sum((1, 2)))
    if problem.total_capacity is not None:
        in_use = in_use.with_arrays(capacity=_equal_shares(problem), total_capacity=None)
    whitened, scaling = whiten(in_use, Orders(decompression=default), mmse.RECEIVER, compression)
    eye, given = linalg.identity_like(scaling.noise_root), design.quantizers
    beamformers, rows = scaling.to_whitened(
        Design(design.beamformers, eye if given is None else given)
    )
    assert rows is not None
    unsent = scaling.dead | ~rows.any((1, 2))
    if given is None:
        rows = noise_under(whitened, beamformers).from_white(eye)
    rows = fronthaul.of_full_rank(rows)
    filled = fronthaul.scale_to_capacity(
        whitened, Design(beamformers, rows), whitened.capacities_nats.links
    )
    rows = sending.as_sent(whitened, filled[0]).quantizers
    assert rows is not None
    sent = Design(beamformers, jnp.where(unsent[:, None, None], 0, rows))
    return compression.quantization.usable_part(jnp.asarray(scaling.to_physical(sent).quantizers))


def _equal_shares(problem: Problem) -> Float[Array, " L"]:
    """An infinite capacity would make the derivative of a shared budget's split NaN."""
    capacity = jnp.minimum(problem.capacity, 1e6)
    if problem.total_capacity is None:
        return capacity
    return fronthaul.equal_split(capacity, jnp.minimum(problem.total_capacity, 1e12))


def condition_on(seen: Complex[Array, "N n"], root: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """The root of a covariance, once `seen @ x + CN(0, I)` is known of the white x behind it."""
    spread = roots.covariance_root(seen, square_root=True)
    shared = matmul(root, adjoint(linalg.solve_lower(spread, seen)))
    return root - matmul(shared, linalg.solve_lower(spread + linalg.identity_like(spread), seen))


def _scale(
    quantizer: Complex[Array, "*links N N"],
    root: Complex[Array, "*links N n"],
    target_nats: Float[Array, "*links"],
) -> Float[Array, "*links"]:
    """The s at which s A has the target load, for a signal of covariance root @ root^H.

    It stops where quantization noise is far below the thermal noise, and is zero on a dead link.
    """
    size = lax.stop_gradient(jnp.abs(quantizer).max((-2, -1)))
    live = (size > 0) & (target_nats != 0)
    size = jnp.where(live, size, 1)
    quantizer = jnp.where(
        live[..., None, None], quantizer / size[..., None, None], linalg.identity_like(quantizer)
    )
    seen = matmul(quantizer, root)

    def load(log_scale: Array) -> Array:
        scaled = jnp.exp(log_scale)[..., None, None] * seen
        return linalg.log_det(roots.covariance_root(scaled, square_root=True))

    finest = (
        jnp.log(linalg.by_precision(seen, 1e16, 1e8) / linalg.squared(quantizer).sum((-2, -1))) / 2
    )
    target_nats = jnp.minimum(jnp.where(live, target_nats, 1), load(finest))

    def solve(*_: object) -> Array:
        power = linalg.squared(matmul(roots.orthogonalising_rotation(seen), seen)).sum(-1)
        top = power.max(-1)
        return jnp.log(allocation.level_for_load(power / top[..., None], target_nats) / top) / 2

    log_scale = lax.custom_root(
        lambda log_scale: load(log_scale) - target_nats,
        finest,
        solve,
        lambda slope, rise: rise / slope(jnp.ones_like(rise)),
    )
    return jnp.where(live, jnp.exp(log_scale) / size, 0)
