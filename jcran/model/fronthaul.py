"""Link loads, the limits on them, and the scaling of quantizers that meets those limits."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import matmul
from jcran.model.compressions.compression import Root, least_load
from jcran.model.forwarding import Forwarded, forward
from jcran.model.whitened import Design, Whitened, received


def link_root(problem: Whitened, signal: Complex[Array, "L N K d"]) -> Root:
    return problem.compression.root(signal, problem.members)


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


def feasible_loads(problem: Whitened, design: Design, fill: bool) -> Float[Array, " L"]:
    """Those closest to the design's own. With `fill`, they leave no capacity unused."""
    capacities = problem.capacities_nats
    if fill and problem.compression.achievable and capacities.total is None:
        return capacities.links
    now = jnp.maximum(loads(problem, forward(problem, design)), least_load(capacities.links))
    return problem.compression.fit_loads(now, capacities, fill)


def equal_split(capacity: Float[Array, " L"], total: Float[Array, ""]) -> Float[Array, " L"]:
    """The same share of a budget for every link, except those that cannot take it."""
    ascending = jnp.sort(capacity)
    others = jnp.arange(len(capacity), 0, -1, dtype=capacity.dtype)
    return jnp.minimum(capacity, ((total - jnp.cumsum(ascending) + ascending) / others).max())


def tighten(
    problem: Whitened, design: Design, targets_nats: Float[Array, " L"]
) -> tuple[Design, Complex[Array, "L N N"]]:
    """Scale each quantizer until its link carries exactly its target.

    Each A is also rotated, which changes neither Q nor any rate, so that its outputs are
    (conditionally) uncorrelated and strongest first. The second result is that scaled rotation.
    """

    def one_link(own: Array, link: tuple[Array, Array]) -> tuple[tuple[Array, Array], Callable]:
        quantizer, change, seen = _tighten_link(link[0], own, link[1])

        def condition(root: Array) -> Array:
            spread = jnp.sqrt(1 + linalg.squared(seen).sum(-1, keepdims=True))
            shared = linalg.contract("ia,pa->ip", root, seen.conj())
            return root - matmul(shared, seen * (1 / (spread * (1 + spread))))

        return (quantizer, change), condition

    root = link_root(problem, received(problem, design.beamformers))
    quantizers, change = problem.compression.decompress(
        root, one_link, (design.quantizers, targets_nats)
    )
    return design._replace(quantizers=quantizers), change


def _tighten_link(
    quantizer: Complex[Array, "*batch N N"],
    root: Complex[Array, "*batch N n"],
    target: Float[Array, "*batch"],
) -> tuple[
    Complex[Array, "*batch N N"], Complex[Array, "*batch N N"], Complex[Array, "*batch N n"]
]:
    """Tighten against the covariance root @ root^H. Returns A, the change, and A @ root."""
    seen = matmul(quantizer, root)
    rotation = linalg.orthogonalising_rotation(seen)
    seen = matmul(rotation, seen)
    power = linalg.squared(seen).sum(-1) + jnp.finfo(seen.dtype).tiny
    top = power.max(-1, keepdims=True)
    # A dropped dimension keeps a trace of signal, which lets it come back and bounds Q's condition.
    faint, span = linalg.by_precision(seen, 1e-9, 1e-4), linalg.by_precision(seen, 1e-12, 1e-10)
    shares = jnp.maximum(power / top, jnp.maximum(faint / jnp.maximum(top, 1), span))
    level = level_for_load(shares, target)[..., None]
    scale = jnp.sqrt(level * shares / power)[..., None]
    change = jnp.sqrt(level / top)[..., None] * rotation
    return scale * matmul(rotation, quantizer), change, scale * seen


def level_for_load(
    shares: Float[Array, "*batch N"], target: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The t with sum(log(1 + t * shares)) = target, for shares of at most 1."""
    size, total = shares.shape[-1], shares.sum(-1)
    if size <= 2:
        rise, product = jnp.expm1(target), shares.prod(-1) * (size - 1)
        return 2 * rise / (total + jnp.sqrt(total**2 + 4 * product * rise))
    logs = jnp.log(shares)

    def newton(_: Array, level: Array) -> Array:
        exponent = level[..., None] + logs
        load = jnp.logaddexp(exponent, 0)
        return level - (load.sum(-1) - target) / jnp.exp(exponent - load).sum(-1)

    # The load is convex in log t and both starts lie above the root, so Newton never overshoots.
    above = target + jnp.log(-jnp.expm1(-target) / total), (target - logs.sum(-1)) / size
    return jnp.exp(lax.fori_loop(0, 10, newton, jnp.minimum(*above)))
