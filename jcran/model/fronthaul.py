"""Link loads, the limits on them, and the scaling of quantizers that meets those limits."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import matmul
from jcran.model.forwarding import Forwarded, forward
from jcran.model.whitened import Design, Mode, Whitened, membership, received


def link_root(
    problem: Whitened, mode: Mode, signal: Complex[Array, "L N K d"]
) -> Complex[Array, "L N N"] | Complex[Array, "LN LN"]:
    """The Cholesky factor of I + X X^H: of each BS alone, or under Wyner-Ziv of all together."""
    stations, antennas = signal.shape[:2]
    if not mode.side_information:
        return linalg.covariance_root(signal.reshape(stations, antennas, -1))
    coupled = None
    if problem.members is not None:
        coupled = _same_cluster(problem).repeat(antennas, 0).repeat(antennas, 1)
    return linalg.covariance_root(signal.reshape(stations * antennas, -1), coupled)


def _same_cluster(problem: Whitened) -> Bool[Array, "L L"]:
    member = membership(problem)
    return (member[:, :, None] & member[:, None]).any(0) | jnp.eye(member.shape[1], dtype=bool)


def loads_from_root(forwarded: Forwarded, root: Array) -> Float[Array, " L"]:
    """I(y_l; quantized y_l), given the earlier BSs under Wyner-Ziv, in nats."""
    assert forwarded.whitener is not None
    floor = linalg.diagonal(forwarded.whitener)
    return 2 * jnp.log(linalg.diagonal(root).reshape(floor.shape) / floor).sum(-1)


def loads(problem: Whitened, mode: Mode, forwarded: Forwarded) -> Float[Array, " L"]:
    return loads_from_root(forwarded, link_root(problem, mode, forwarded.signal))


def least_load(like: Array) -> float:
    """What every link carries inside the solvers, in nats. A = 0 could never move or be priced."""
    return linalg.by_precision(like, 1e-9, 1e-4)


def limits(problem: Whitened, mode: Mode) -> tuple[Float[Array, "R L"], Float[Array, " R"]]:
    """The fronthaul constraints, as `rows @ loads <= bounds`."""
    capacity = problem.capacity_nats
    rows = (jnp.tri if mode.pooled else jnp.eye)(len(capacity), dtype=capacity.dtype)
    bounds = jnp.cumsum(capacity) if mode.pooled else capacity
    if problem.total_nats is None:
        return rows, bounds
    return jnp.vstack([rows, jnp.ones_like(capacity)]), jnp.append(bounds, problem.total_nats)


def allowance(problem: Whitened, mode: Mode, design: Design, fill: bool) -> Float[Array, " L"]:
    """Feasible loads close to the design's own. With `fill`, they leave no capacity unused."""
    capacity, least = problem.capacity_nats, least_load(problem.capacity_nats)
    if fill and not mode.pooled and problem.total_nats is None:
        return capacity
    now = jnp.maximum(loads(problem, mode, forward(problem, design)), least)
    if mode.pooled:
        excess = jnp.maximum(lax.cummax(jnp.cumsum(now - capacity)), 0)
        now = now - jnp.diff(excess, prepend=jnp.zeros(1, now.dtype))
        if fill:
            spare = lax.cummin(jnp.cumsum(capacity - now), reverse=True)
            now = now + jnp.diff(spare, prepend=jnp.zeros(1, now.dtype))
        return jnp.clip(now, least, problem.ceiling_nats)
    now = jnp.minimum(now, capacity)
    if problem.total_nats is None:
        return now
    now = now * jnp.minimum(problem.total_nats / now.sum(), 1)
    if fill:
        room = jnp.minimum(now, capacity - now)
        now += room * jnp.clip((problem.total_nats - now.sum()) / (room.sum() + least), 0, 1)
    return now


def tighten(
    problem: Whitened, mode: Mode, design: Design, targets_nats: Float[Array, " L"]
) -> tuple[Design, Complex[Array, "L N N"]]:
    """Scale each quantizer until its link carries exactly its target.

    Each A is also rotated, which changes neither Q nor any rate, so that its outputs are
    (conditionally) uncorrelated and strongest first. The second result is that scaled rotation.
    """
    assert design.quantizers is not None
    root = link_root(problem, mode, received(problem, design.beamformers))
    if not mode.side_information:
        quantizers, change, _ = _fill(design.quantizers, root, targets_nats)
        return design._replace(quantizers=quantizers), change

    def decompress(unknown: Array, link: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        """`unknown` is a square root of the covariance of all y given the BSs so far."""
        index, quantizer, target = link
        own = unknown.reshape(len(targets_nats), -1, len(unknown))[index]
        quantizer, change, seen = _fill(quantizer, own, target)
        spread = jnp.sqrt(1 + linalg.squared(seen).sum(-1, keepdims=True))
        shared = linalg.contract("ia,pa->ip", unknown, seen.conj())
        learnt = matmul(shared, seen * (1 / (spread * (1 + spread))))
        return unknown - learnt, (quantizer, change)

    links = jnp.arange(len(targets_nats)), design.quantizers, targets_nats
    _, (quantizers, change) = lax.scan(decompress, root, links)
    return design._replace(quantizers=quantizers), change


def _fill(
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
    level = _level(shares, target)[..., None]
    scale = jnp.sqrt(level * shares / power)[..., None]
    change = jnp.sqrt(level / top)[..., None] * rotation
    return scale * matmul(rotation, quantizer), change, scale * seen


def _level(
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
