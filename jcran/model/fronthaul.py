"""Link loads, the limits on them, and the scaling of quantizers that meets those limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import matmul
from jcran.model.compressions.compression import Root, least_load
from jcran.model.forwarding import Forwarded, forward
from jcran.model.noise import in_white_noise
from jcran.model.whitened import Design, Whitened


def link_root(problem: Whitened, signal: Complex[Array, "L N K d"]) -> Root:
    return problem.compression.root(signal, problem.members, problem.square_root)


def loads_from_root(forwarded: Forwarded, root: Array) -> Float[Array, " L"]:
    """I(y_l; quantized y_l), given the earlier BSs under Wyner-Ziv, in nats."""
    assert forwarded.whitener is not None
    floor = linalg.diagonal(forwarded.whitener)
    return 2 * jnp.log(linalg.diagonal(root).reshape(floor.shape) / floor).sum(-1)


def loads(problem: Whitened, forwarded: Forwarded) -> Float[Array, " L"]:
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
    """Those closest to the design's own. With `fill`, they leave no capacity unused."""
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


def tighten(
    problem: Whitened, design: Design, targets_nats: Float[Array, " L"], at_once: bool = False
) -> tuple[Design, Complex[Array, "L N N"]]:
    """Scale each quantizer until its link carries exactly its target.

    Each A is also rotated, which changes neither Q nor any rate, so that its outputs are
    (conditionally) uncorrelated and strongest first. The second result is that scaled rotation.

    With `at_once`, each link takes the earlier ones as they were, so the loads are only near their
    targets. That needs `Compression.passed_at_once`.
    """

    def one_link(own: Array, link: tuple[Array, Array]) -> tuple[Array, Callable]:
        """Only what the later links need. The rest is done for all links at once."""
        seen = linalg.stored(matmul(link[0], own))

        def condition(root: Array) -> Array:
            tight = _tightened(seen, link[1])
            spread = jnp.sqrt(1 + tight.sqnr)
            shrink = tight.sqnr / (tight.power * spread * (1 + spread))
            shared = linalg.contract("ia,pa->ip", root, tight.seen.conj())
            return root - matmul(shared, tight.seen * shrink[:, None])

        return seen, condition

    assert design.quantizers is not None
    signal, noise = in_white_noise(problem, design.beamformers)
    compression, white = problem.compression, noise.to_white(design.quantizers)
    if at_once:
        assert compression.passed_at_once is not None
        seen = compression.passed_at_once(white, signal, problem.members)
    else:
        seen = compression.decompress(link_root(problem, signal), one_link, (white, targets_nats))
    tight = _tightened(seen, targets_nats)
    scale = jnp.sqrt(tight.sqnr / tight.power)[..., None]
    quantizers = scale * matmul(tight.rotation, design.quantizers)
    return design._replace(quantizers=quantizers), scale[:, :1] * tight.rotation


class _Tightened(NamedTuple):
    """`seen` is the root of what A passes, after `rotation`. Its rows have `power`, and are to be
    scaled to `sqnr`."""

    rotation: Complex[Array, "*links N N"]
    seen: Complex[Array, "*links N n"]
    power: Float[Array, "*links N"]
    sqnr: Float[Array, "*links N"]


def _tightened(seen: Complex[Array, "*links N n"], target: Float[Array, "*links"]) -> _Tightened:
    rotation = roots.orthogonalising_rotation(seen)
    seen = linalg.stored(matmul(rotation, seen))
    power = linalg.squared(seen).sum(-1) + jnp.finfo(seen.dtype).tiny
    top = power[..., :1]
    # A dropped dimension keeps a trace of signal, which lets it come back and bounds Q's condition.
    faint, span = linalg.by_precision(seen, 1e-9, 1e-4), linalg.by_precision(seen, 1e-12, 1e-10)
    shares = jnp.maximum(power / top, jnp.maximum(faint / jnp.maximum(top, 1), span))
    return _Tightened(rotation, seen, power, level_for_load(shares, target)[..., None] * shares)


def level_for_load(
    shares: Float[Array, "*batch N"], target: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The t with sum(log(1 + t * shares)) = target, for shares of at most 1."""
    size = shares.shape[-1]
    if size <= 2:
        first, second, rise = shares[..., 0], shares[..., -1] * (size - 1), jnp.expm1(target)
        total = first + second
        return 2 * rise / (total + jnp.sqrt(total**2 + 4 * first * second * rise))
    logs, total = jnp.log(shares), shares.sum(-1)

    def newton(_: Array, level: Array) -> Array:
        exponent = level[..., None] + logs
        load = jnp.logaddexp(exponent, 0)
        return level - (load.sum(-1) - target) / jnp.exp(exponent - load).sum(-1)

    # The load is convex in log t and both starts lie above the root, so Newton never overshoots.
    above = target + jnp.log(-jnp.expm1(-target) / total), (target - logs.sum(-1)) / size
    return jnp.exp(lax.fori_loop(0, 10, newton, jnp.minimum(*above)))
