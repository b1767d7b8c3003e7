"""Link loads, the limits on them, and the scaling of quantizers that meets those limits.

BS l forwards A_l y_l plus white noise, so its quantization noise is Q_l = (A_l^H A_l)^-1. With S_l
the covariance of y_l, given the earlier BSs' outputs under Wyner-Ziv, its link carries

    log det(I + A_l S_l A_l^H)

nats a sample. The eigenvalues of A_l S_l A_l^H are the SQNRs of its outputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import matmul
from jcran.model import allocation
from jcran.model.compressions.compression import Root, least_load
from jcran.model.forwarding import Forwarded, forward, output_powers
from jcran.model.noise import in_white_noise
from jcran.model.whitened import Design, Whitened, received


def link_root(problem: Whitened, signal: Complex[Array, "L N K d"]) -> Root:
    return problem.compression.root(signal, problem.members, problem.square_root)


def loads_from_root(forwarded: Forwarded, root: Array) -> Float[Array, " L"]:
    """I(y_l; quantized y_l), given the earlier BSs under Wyner-Ziv, in nats."""
    assert forwarded.whitener is not None
    floor = linalg.diagonal(forwarded.whitener)
    return 2 * jnp.log(linalg.diagonal(root).reshape(floor.shape) / floor).sum(-1)


def loads(problem: Whitened, forwarded: Forwarded) -> Float[Array, " L"]:
    """Each link's load in nats, with integer bits relaxed to real ones."""
    if forwarded.outputs is not None:
        return problem.compression.quantization.relaxed_load_nats(forwarded.outputs.sqnr).sum(-1)
    return loads_from_root(forwarded, link_root(problem, forwarded.signal))


def limits(problem: Whitened) -> tuple[Float[Array, "R L"], Float[Array, " R"]]:
    """The fronthaul constraints, as `rows @ loads <= bounds`."""
    (capacity, _, total), sums = problem.capacities_nats, problem.compression.limited_sums
    rows, bounds = sums(jnp.eye(len(capacity), dtype=capacity.dtype)), sums(capacity)
    if total is None:
        return rows, bounds
    return jnp.vstack([rows, jnp.ones_like(capacity)]), jnp.append(bounds, total)


def has_separate_limits(problem: Whitened) -> bool:
    """Whether no link can pass capacity on to another."""
    return problem.compression.achievable and problem.capacities_nats.total is None


def feasible_loads(problem: Whitened, design: Design, fill: bool) -> Float[Array, " L"]:
    """The feasible loads nearest to the design's own. With `fill`, no capacity is left unused."""
    capacities = problem.capacities_nats
    if fill and has_separate_limits(problem):
        return capacities.links
    now = jnp.maximum(loads(problem, forward(problem, design)), least_load(capacities.links))
    return problem.compression.fit_loads(now, capacities, fill)


def equal_split(capacity: Float[Array, " L"], total: Float[Array, ""]) -> Float[Array, " L"]:
    """The same share of a budget for every link, except those that cannot take it."""
    ascending = jnp.sort(capacity)
    others = jnp.arange(len(capacity), 0, -1, dtype=capacity.dtype)
    return jnp.minimum(capacity, ((total - jnp.cumsum(ascending) + ascending) / others).max())


def of_full_rank(quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
    """Invertible quantizers of nearly the same Q. A zero one becomes the identity."""
    size = jnp.abs(quantizers).max((1, 2), keepdims=True)
    floor = jnp.where(size > 0, linalg.by_precision(size, 1e-13, 1e-7) * size, 1)
    columns = [linalg.adjoint(quantizers), floor * linalg.identity_like(quantizers)]
    return linalg.adjoint(roots.triangular_root(jnp.concatenate(columns, -1)))


def scale_to_capacity(
    problem: Whitened,
    design: Design,
    targets_nats: Float[Array, " L"],
    at_once: bool = False,
    traces: bool = True,
) -> tuple[Design, Complex[Array, "L N N"]]:
    """Scale each quantizer until its link carries exactly its target.

    Each A is also rotated, which changes neither Q nor any rate, so that its outputs are
    (conditionally) uncorrelated and strongest first. The second result is that scaled rotation.

    With `at_once`, each link takes the earlier ones as they were, so the loads are only near their
    targets. That needs `Compression.passed_at_once`.

    Under fixed bits each output is scaled to its own SQNR. An output that may not be sent keeps a
    trace of signal, so that the others can turn towards it, unless `traces` is off.
    """

    def one_link(own: Array, link: tuple[Array, Array]) -> tuple[Array, Callable]:
        """Scale one link, and condition the later links' covariance on what it forwards."""
        seen = linalg.materialize(matmul(link[0], own))

        def condition(root: Array) -> Array:
            tight = _scaled_outputs(problem, seen, link[1], traces)
            spread = jnp.sqrt(1 + tight.sqnr)
            shrink = tight.sqnr / (tight.power * spread * (1 + spread))
            shared = linalg.contract("ia,pa->ip", root, tight.seen.conj())
            return root - matmul(shared, tight.seen * shrink[:, None])

        return seen, condition

    assert design.quantizers is not None
    signal, noise = in_white_noise(problem, design.beamformers)
    if (fixed := problem.fixed_bits) is not None and fixed.antennas is not None:
        heard = received(problem, design.beamformers)
        scale = jnp.sqrt(fixed.sqnr / output_powers(fixed.antennas, heard, noise))
        quantizers = scale[..., None] * fixed.antennas
        return design._replace(quantizers=quantizers), linalg.identity_like(quantizers)
    given = design.quantizers if fixed is None else _with_rows_apart(design.quantizers)
    compression, white = problem.compression, noise.to_white(given)
    if at_once:
        assert compression.passed_at_once is not None
        seen = compression.passed_at_once(white, signal, problem.members)
    else:
        seen = compression.decompress(link_root(problem, signal), one_link, (white, targets_nats))
    tight = _scaled_outputs(problem, seen, targets_nats, traces)
    scale = jnp.sqrt(tight.sqnr / tight.power)[..., None]
    quantizers = scale * matmul(tight.rotation, given)
    return design._replace(quantizers=quantizers), scale[:, :1] * tight.rotation


def _with_rows_apart(quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
    """Make rows of equal power differ slightly, so that rounding does not pick their rotation."""
    step = linalg.by_precision(quantizers, 1e-5, 1e-2)
    places = jnp.arange(quantizers.shape[1], dtype=quantizers.real.dtype)
    return quantizers * jnp.exp(-step * places)[None, :, None]


class _ScaledOutputs(NamedTuple):
    """`seen` is the root of what A passes, after `rotation`. Its rows have `power`, and are to be
    scaled to `sqnr`."""

    rotation: Complex[Array, "*links N N"]
    seen: Complex[Array, "*links N n"]
    power: Float[Array, "*links N"]
    sqnr: Float[Array, "*links N"]


def _scaled_outputs(
    problem: Whitened,
    seen: Complex[Array, "*links N n"],
    target: Float[Array, "*links"],
    traces: bool,
) -> _ScaledOutputs:
    rotation = roots.orthogonalising_rotation(seen)
    seen = linalg.materialize(matmul(rotation, seen))
    power = linalg.squared(seen).sum(-1) + jnp.finfo(seen.dtype).tiny
    top = power[..., :1]
    # A dropped dimension keeps a trace of signal, which lets it come back and bounds Q's condition.
    faint, span = linalg.by_precision(seen, 1e-9, 1e-4), linalg.by_precision(seen, 1e-12, 1e-10)
    shares = jnp.maximum(power / top, jnp.maximum(faint / jnp.maximum(top, 1), span))
    quantization, size = problem.compression.quantization, shares.shape[-1]
    if problem.fixed_bits is not None:
        sqnr = jnp.maximum(problem.fixed_bits.sqnr, faint * traces)
        return _ScaledOutputs(rotation, seen, power, sqnr)
    sent = quantization.dimensions(size)
    sqnr = allocation.in_proportion(quantization, shares[..., :sent], target)
    if sent < size:
        trace = traces * jnp.minimum(faint * jnp.minimum(sqnr[..., :1], 1), sqnr[..., -1:])
        sqnr = jnp.concatenate([sqnr, trace.repeat(size - sent, -1)], -1)
    return _ScaledOutputs(rotation, seen, power, sqnr)


def unsent_outputs(problem: Whitened) -> Bool[Array, "#L N"] | None:
    """Mask of the outputs that get no bits. None if any may get some."""
    if problem.fixed_bits is not None:
        return problem.fixed_bits.sqnr == 0
    antennas = problem.channel.shape[1]
    sent = problem.compression.quantization.dimensions(antennas)
    return None if sent == antennas else jnp.arange(antennas)[None] >= sent
