"""How the BSs compress, and so what each link's load is. BSs are in decompression order.

BS l forwards A_l y_l plus white noise, so its quantization noise is Q_l = (A_l^H A_l)^-1. With S_l
the covariance of y_l, its link carries

    log det(I + A_l S_l A_l^H)

nats a sample. Under Wyner-Ziv coding, S_l is conditioned on what the earlier BSs of its cluster
forward. The eigenvalues of A_l S_l A_l^H are the SQNRs of the BS's outputs.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Choice, Table
from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.clusters import membership

# The square root of the covariance of all BSs' signals: of each alone, or of all together.
Root = Complex[Array, "L N N"] | Complex[Array, "LN LN"]
# Works on a link, given a square root of its signal's covariance and that link's inputs. It returns
# its outputs, and a function that conditions the root of all signals on what the link forwards.
LinkStep = Callable[[Complex[Array, "*links N n"], Any], tuple[Any, Callable[[Array], Array]]]


class Capacities(NamedTuple):
    """The limits on the loads.

    Attributes:
        links: Each link's, in nats: at least the `least_load`, and at most the `ceiling`.
        ceiling: The load above which quantization noise is lost in the thermal noise.
        total: A budget for the sum of the loads, in nats.
        dead: Mask of the links that carry nothing. They are lent the `least_load` until the end.
        given_bits: Each link's capacity as the caller gave it.
        antennas: Those that each BS has, if not all have N.
    """

    links: Float[Array, " L"]
    ceiling: Float[Array, " L"]
    total: Float[Array, ""] | None
    dead: Bool[Array, " L"]
    given_bits: Float[Array, " L"]
    antennas: Int[Array, " L"] | None = None


def antenna_counts(antennas: Any, size: int) -> Any:
    """Each BS's number of antennas, or N if all have as many."""
    return size if antennas is None else antennas


class LoadTangent(NamedTuple):
    """The tangent of each load's log-determinant, with quantization noise measured after A.

    Attributes:
        on_thermal: How thermal noise enters it: that of each link's own BS, or that of every BS.
        on_signal: How each user's antennas enter it.
        own_load: S_ll, the weight of a link's own quantization noise.
        noise_load: All of S_lm, or None where S_ll is all there is.
        prices: The multipliers that solve stationarity along the scale of each Q_l.
    """

    on_thermal: Complex[Array, "L N N"] | Complex[Array, "L N L N"]
    on_signal: Complex[Array, "L N M K"]
    own_load: Complex[Array, "L N N"]
    noise_load: Complex[Array, "L L N N"] | None
    prices: Float[Array, " L"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Compression(Choice):
    """
    Attributes:
        root: The Cholesky factor of I + X X^H, given X, the clusters' members and
            `Whitened.square_root`.
        decompress: Runs a `LinkStep` on every link, given that root.
        passed_at_once: Given all A, X and the clusters' members: a square root of the covariance of
            each A y, given what the earlier links forward. None if `decompress` has no loop.
        tangent: Given the inverse of that root, the forwarding whitener and gain, the channel,
            and the objective's cost of each BS's quantization noise.
        known_links: Given L and the clusters' members: entry (l, m) says that link m is side
            information for link l. None if no link has any.
        default_order: Given each BS's differential entropy and capacity.
        side_information: A link's load depends on the links before it. This needs disjoint
            clusters.
        achievable: Each link stays within its own capacity. A relaxation that does not has no
            upper bound, and takes neither clusters nor a shared budget.
        limited_sums: The sums of loads, along the first axis, that may not exceed the same sums of
            the capacities.
        fit_loads: The nearest loads within the limits. If its flag is set, they use all capacity.
    """

    root: Callable[[Complex[Array, "L N K d"], Int[Array, "K c"] | None, bool], Root]
    decompress: Callable[[Root, LinkStep, Any], Any]
    passed_at_once: Callable[[Array, Array, Array | None], Complex[Array, "L N N"]] | None = None
    tangent: Callable[[Root, Array, Array, Array, Array], LoadTangent]
    known_links: Callable[[int, Int[Array, "K c"] | None], Bool[Array, "L L"] | None]
    default_order: Callable[[Float[Array, " L"], Float[Array, " L"]], Int[Array, " L"]]
    side_information: bool
    achievable: bool
    limited_sums: Callable[[Any], Any]
    fit_loads: Callable[[Float[Array, " L"], Capacities, bool], Float[Array, " L"]]


def least_load(like: Array) -> float:
    """The smallest load inside the solvers, in nats. A = 0 could never move or be priced."""
    return linalg.by_precision(like, 1e-9, 1e-4)


def _fit_each_link(
    loads: Float[Array, " L"], capacities: Capacities, fill: bool
) -> Float[Array, " L"]:
    capacity, total = capacities.links, capacities.total
    loads = jnp.minimum(loads, capacity)
    if total is None:
        return capacity if fill else loads
    loads = loads * jnp.minimum(total / loads.sum(), 1)
    if fill:
        room = jnp.minimum(loads, capacity - loads)
        loads += room * jnp.clip((total - loads.sum()) / (room.sum() + least_load(loads)), 0, 1)
    return loads


def _own_roots(
    signal: Complex[Array, "L N K d"], members: Int[Array, "K c"] | None, square_root: bool
) -> Complex[Array, "L N N"]:
    """The root of each BS's own covariance. Float32 always takes square roots, which are cheap."""
    return roots.covariance_root(signal.reshape(*signal.shape[:2], -1))


def _own_tangent(
    inverse_root: Complex[Array, "L N N"],
    whitener: Complex[Array, "L N N"],
    gain: Complex[Array, "L N N"],
    channel: Complex[Array, "L N M K"],
    noise_cost: Complex[Array, "L N N"],
) -> LoadTangent:
    on_thermal = matmul(inverse_root, gain)
    on_signal = contract("lpn,lnmk->lpmk", on_thermal, channel)
    own_load = linalg.gram(adjoint(matmul(inverse_root, whitener)))
    slopes = jnp.maximum(gain.shape[-1] - linalg.trace(own_load), least_load(gain) / 2)
    return LoadTangent(on_thermal, on_signal, own_load, None, linalg.trace(noise_cost) / slopes)


SINGLE_USER = Compression(
    name="single_user",
    summary="Each BS compresses on its own.",
    root=_own_roots,
    decompress=lambda root, step, links: step(root, links)[0],
    tangent=_own_tangent,
    known_links=lambda stations, members: None,
    default_order=lambda entropy, capacity: jnp.arange(len(capacity)),
    side_information=False,
    achievable=True,
    limited_sums=lambda loads: loads,
    fit_loads=_fit_each_link,
)


def _together(stations: int, members: Int[Array, "K c"] | None) -> Bool[Array, "L L"]:
    """Whether two BSs are in one cluster."""
    if members is None:
        return jnp.ones((stations, stations), bool)
    member = membership(members, stations)
    return (member[:, :, None] & member[:, None]).any(0) | jnp.eye(stations, dtype=bool)


def _joint_root(
    signal: Complex[Array, "L N K d"], members: Int[Array, "K c"] | None, square_root: bool
) -> Complex[Array, "LN LN"]:
    stations, antennas = signal.shape[:2]
    coupled = None
    if members is not None:
        coupled = _together(stations, members).repeat(antennas, 0).repeat(antennas, 1)
    return roots.covariance_root(signal.reshape(stations * antennas, -1), square_root, coupled)


def _decompress_in_turn(root: Complex[Array, "*F LN LN"], step: LinkStep, links: Any) -> Any:
    stations = len(jax.tree.leaves(links)[0])

    def one_link(root: Array, link: tuple[Array, Any]) -> tuple[Array, Any]:
        """`root` is a square root of the covariance of all y given the BSs so far."""
        by_link = root.reshape(*root.shape[:-2], stations, -1, root.shape[-1])
        outputs, condition = step(by_link[..., link[0], :, :], link[1])
        return condition(root), outputs

    return lax.scan(one_link, root, (jnp.arange(stations), links))[1]


def _passed_at_once(
    quantizers: Complex[Array, "L N N"],
    signal: Complex[Array, "L N K d"],
    members: Int[Array, "K c"] | None,
) -> Complex[Array, "L N N"]:
    """The root of each link's conditional covariance, from one factorisation of all outputs."""
    stations, antennas = signal.shape[:2]
    passed = contract("lpn,lnkd->lpkd", quantizers, signal).reshape(stations * antennas, -1)
    total = linalg.gram(passed).reshape(stations, antennas, stations, antennas)
    own = jnp.eye(stations, dtype=bool)[:, None, :, None]
    total = jnp.where(_together(stations, members)[:, None, :, None], total, 0)
    total += jnp.where(own, linalg.gram(quantizers)[:, :, None], 0)
    flat = total.reshape(len(passed), -1)
    root = linalg.cholesky(flat + linalg.identity_like(flat)).reshape(total.shape)
    told = linalg.gram(jnp.where(own, 0, root).reshape(stations, antennas, -1))
    alone = jnp.where(own, total, 0).sum(2)
    rounding = 16 * jnp.finfo(alone.dtype).eps * linalg.identity_like(alone) * alone
    return linalg.cholesky(alone - told + rounding)


def _joint_tangent(
    inverse_root: Complex[Array, "LN LN"],
    whitener: Complex[Array, "L N N"],
    gain: Complex[Array, "L N N"],
    channel: Complex[Array, "L N M K"],
    noise_cost: Complex[Array, "L N N"],
) -> LoadTangent:
    stations, antennas = channel.shape[:2]
    inverse_root = inverse_root.reshape(stations, antennas, stations, antennas)
    on_noise = contract("lpmq,mqn->lmpn", inverse_root, whitener)
    on_thermal = contract("lpmq,mqn->lpmn", inverse_root, gain)
    flat = channel.reshape(stations * antennas, -1)
    on_signal = matmul(on_thermal.reshape(len(flat), -1), flat).reshape(channel.shape)
    noise_load = linalg.gram(adjoint(on_noise))
    own_load = noise_load[jnp.arange(stations), jnp.arange(stations)]
    # Entry (l, m) is the rise of load l when Q_m shrinks by one neper.
    slopes = antennas * jnp.eye(stations, dtype=gain.real.dtype) - linalg.trace(noise_load)
    least = least_load(gain) / 2
    slopes = jnp.where(jnp.eye(stations, dtype=bool), jnp.maximum(slopes, least), slopes)
    prices = lax.linalg.triangular_solve(slopes, linalg.trace(noise_cost)[None], lower=True)[0]
    return LoadTangent(on_thermal, on_signal, own_load, noise_load, prices)


_WYNER_ZIV = Compression(
    name="wyner_ziv",
    summary="BSs decompressed earlier are side information. Each link keeps its own limit.",
    root=_joint_root,
    decompress=_decompress_in_turn,
    passed_at_once=_passed_at_once,
    tangent=_joint_tangent,
    known_links=lambda stations, members: jnp.tril(_together(stations, members), -1),
    # The paper's heuristic: first the BS whose capacity most exceeds what it hears.
    default_order=lambda entropy, capacity: jnp.argsort(entropy - jnp.minimum(capacity, 1e4)),
    side_information=True,
    achievable=True,
    limited_sums=lambda loads: loads,
    fit_loads=_fit_each_link,
)


def _fit_pooled(
    loads: Float[Array, " L"], capacities: Capacities, fill: bool
) -> Float[Array, " L"]:
    """The paper's relaxation, in which a BS may spend what the earlier ones left."""
    capacity, ceiling = capacities.links, capacities.ceiling
    excess = jnp.maximum(lax.cummax(jnp.cumsum(loads - capacity)), 0)
    loads = loads - jnp.diff(excess, prepend=jnp.zeros(1, loads.dtype))
    if fill:
        spare = lax.cummin(jnp.cumsum(capacity - loads), reverse=True)
        loads = loads + jnp.diff(spare, prepend=jnp.zeros(1, loads.dtype))
    return jnp.clip(loads, least_load(loads), ceiling)


_POOLED = dataclasses.replace(
    _WYNER_ZIV,
    name="wyner_ziv_pooled",
    summary="The paper's form of Wyner-Ziv, which may overload a link and so is not achievable.",
    achievable=False,
    limited_sums=lambda loads: loads.cumsum(0),
    fit_loads=_fit_pooled,
)

COMPRESSIONS = Table("compression", SINGLE_USER, _WYNER_ZIV, _POOLED)
