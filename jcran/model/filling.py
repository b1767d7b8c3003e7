"""Scaling the caller's quantizers until their links are full, differentiably.

`Fronthaul.scale_to_capacity` also rotates each quantizer and revives its dropped dimensions. Here
the paper's quantizer is only multiplied by a number. Any other needs that function.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, matmul
from jcran.model.fronthaul import allocation
from jcran.model.fronthaul.vector import equal_split, filled, of_full_rank
from jcran.model.noise import Whitener
from jcran.model.quantizers.quantization import Quantization
from jcran.model.whitened import Design, Whitened, mean_power
from jcran.model.whitening import NATS_PER_BIT, Model, Orders, whiten, whiten_for_any_power
from jcran.problem import Problem


def fill_links(
    problem: Problem,
    model: Model,
    beamformers: Complex[Array, "K M d"],
    quantizers: Complex[Array, "L N N"] | None,
    orders: Orders,
) -> Complex[Array, "L N N"]:
    """The filled quantizers, in the caller's units and order. None asks for Q = beta * noise."""
    model = model.for_sum_rate()
    if model.quantization.constrained:
        if problem.wideband:  # The loads at this scale then say how the subbands share the bits.
            ideal = dataclasses.replace(model, quantization=Quantization())
            quantizers = fill_links(problem, ideal, beamformers, quantizers, orders)
        return _rounded(problem, model, beamformers, quantizers, orders)
    whitened, scaling = whiten_for_any_power(problem, model, orders)
    given = quantizers
    if given is None:
        given = linalg.invert_lower(scaling.by_station(scaling.noise_root, -3))
        given = jnp.asarray(problem.on_present_antennas(given))
    beamformers, white = scaling.to_whitened(Design(beamformers, given))

    def one_link(own: Array, link: tuple[Array, Array]) -> tuple[Array, Callable]:
        scale = _scale(link[0], own, link[1])
        seen = scale[..., None, None, None] * matmul(link[0], own)
        return scale, lambda root: condition_on(seen, root)

    def root_and_noise(flat: Whitened, own: Array) -> tuple[Array, Whitener]:
        signal, noise = flat.heard_in_white_noise(own)
        return flat.link_root(signal), noise

    root, noise = whitened.each(root_and_noise, beamformers)
    if quantizers is not None:
        white = noise.to_white(white)
    elif noise.inverse is not None:
        given = matmul(scaling.by_station(noise.inverse, -3), given)
    targets_nats = _equal_shares(problem)[scaling.decompression_order] * NATS_PER_BIT
    root, white = (
        jnp.moveaxis(each if problem.wideband else each[None], 0, -3) for each in (root, white)
    )
    scales = model.compression.decompress(root, one_link, (white, targets_nats))
    return jnp.broadcast_to(scaling.by_station(scales), given.shape[:-2])[..., None, None] * given


def _rounded(
    problem: Problem,
    model: Model,
    beamformers: Complex[Array, "K M d"],
    quantizers: Complex[Array, "L N N"] | None,
    orders: Orders,
) -> Complex[Array, "L N N"]:
    """Fill the links as the solvers do. The powers in use say which antennas are strongest."""
    default = whiten(problem, model, orders)[1].decompression_order
    in_use = problem.with_arrays(power=mean_power(beamformers))
    if problem.total_capacity is not None:
        in_use = in_use.with_arrays(capacity=_equal_shares(problem), total_capacity=None)
    whitened, scaling = whiten(in_use, model, Orders(decompression=default))
    eye = whitened.identity_quantizers
    given = Design(beamformers, eye if quantizers is None else quantizers)
    beamformers, rows = scaling.to_whitened(given)
    unsent = ~rows.any((-2, -1))
    unsent |= jnp.broadcast_to(whitened.fronthaul.capacities.dead, unsent.shape)
    if quantizers is None:
        rows = whitened.noise_under(beamformers).from_white(eye)
    design = filled(whitened, Design(beamformers, of_full_rank(rows)))
    rows = whitened.fronthaul.as_sent(whitened, design).quantizers
    sent = Design(beamformers, jnp.where(unsent[..., None, None], 0, rows))
    return model.quantization.usable_part(scaling.to_physical(sent).quantizers)


def _equal_shares(problem: Problem) -> Float[Array, " L"]:
    """Each link's part of any budget. Infinite values are capped, or their derivative is NaN."""
    capacity = jnp.minimum(problem.capacity, 1e6)
    if problem.total_capacity is None:
        return capacity
    return equal_split(capacity, jnp.minimum(problem.total_capacity, 1e12))


def condition_on(seen: Complex[Array, "N n"], root: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """The root of a covariance, once `seen @ x + CN(0, I)` is known of the white x behind it."""
    spread = roots.covariance_root(seen, square_root=True)
    shared = matmul(root, adjoint(linalg.solve_lower(spread, seen)))
    return root - matmul(shared, linalg.solve_lower(spread + linalg.identity_like(spread), seen))


def _scale(
    quantizer: Complex[Array, "*links F N N"],
    root: Complex[Array, "*links F N n"],
    target_nats: Float[Array, "*links"],
) -> Float[Array, "*links"]:
    """The s at which s A has the target mean load, for a signal of covariance root @ root^H.

    It stops where quantization noise is far below the thermal noise, and is zero on a dead link.
    """
    size = lax.stop_gradient(jnp.abs(quantizer).max((-3, -2, -1)))
    live = (size > 0) & (target_nats != 0)
    size = jnp.where(live, size, 1)
    quantizer /= size[..., None, None, None]
    quantizer = jnp.where(live[..., None, None, None], quantizer, linalg.identity_like(quantizer))
    seen = matmul(quantizer, root)

    def load(log_scale: Array) -> Array:
        scaled = jnp.exp(log_scale)[..., None, None, None] * seen
        return linalg.log_det(roots.covariance_root(scaled, square_root=True)).mean(-1)

    gain = linalg.squared(quantizer).sum((-2, -1)).max(-1)
    finest = jnp.log(linalg.by_precision(seen, 1e16, 1e8) / gain) / 2
    target_nats = jnp.minimum(jnp.where(live, target_nats, 1), load(finest))

    def solve(*_: object) -> Array:
        power = linalg.squared(matmul(roots.orthogonalising_rotation(seen), seen)).sum(-1)
        top, total_nats = power.max((-2, -1)), power.shape[-2] * target_nats
        shares = power.reshape(*top.shape, -1) / top[..., None]
        return jnp.log(allocation.level_for_load(shares, total_nats) / top) / 2

    log_scale = lax.custom_root(
        lambda log_scale: load(log_scale) - target_nats,
        finest,
        solve,
        lambda slope, rise: rise / slope(jnp.ones_like(rise)),
    )
    return jnp.where(live, jnp.exp(log_scale) / size, 0)
