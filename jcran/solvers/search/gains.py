"""What it gains to exchange a user for another, with all other beamformers and every A held.

The gain is that of the Lagrangian: the weighted sum rate, less each link's load at its price. Every
rate and load is a difference of terms log |S|, where S is the covariance of some of what is
forwarded. Taking a stream x out of S, or putting one in, is a rank-one update:

    log |S -+ x x^H| = log |S| + log(1 -+ x^H S^-1 x)

So an exchange needs only inner products under each S^-1, and no factorisation of its own.
Estimation error is of full rank, so its terms are approximate: see `ErrorCosts`.
Exchanges lie along the last axis of every array here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.reception import absent_users
from jcran.model.whitened import Whitened
from jcran.solvers.search.incumbent import Incumbent, in_clusters, whitened_for

_NUMBERS_AT_ONCE = 2**16


class Terms(NamedTuple):
    """A beam v gains sum_t weights_t log(1 + v^H metrics_t v)."""

    weights: Float[Array, "T n"]
    metrics: Complex[Array, "p p T n"]


class SwapGains(NamedTuple):
    """The gain as a user leaves, and the terms in the newcomer's beam. The first is its rate."""

    gain: Float[Array, " n"]
    terms: list[Terms]


def swap_gains(
    problem: Whitened, now: Incumbent, places: Int[Array, " n"], entering: Int[Array, " n"]
) -> SwapGains:
    """The user at each of `places` in the working set leaves, and one of `entering` comes.

    That one must be silent, or be the user who leaves.
    """
    (rows, streams, room), leaving = now.signal.shape, now.users[places]
    antennas, users = now.channel.shape[1:]
    columns = jnp.hstack([now.signal.reshape(rows, -1), now.channel.reshape(rows, -1)])
    of_leaving = room * jnp.arange(streams)[:, None] + places[None]
    of_entering = room * streams + users * jnp.arange(antennas)[:, None] + entering[None]
    vectors = columns[:, jnp.concatenate([of_leaving, of_entering])]
    before = _rate_terms(problem, now, leaving, entering, vectors)
    before += _load_terms(problem, now, vectors)
    if now.error is not None:
        before = _with_error_terms(problem, now, places, entering, before)
    gained, terms = zip(*(_taken_out(each, streams) for each in before), strict=True)
    own_rate = problem.weights[leaving] * now.rates_nats[places]
    return SwapGains(sum(gained[1:], -own_rate), list(terms))


def strengths(swaps: SwapGains, beams: Complex[Array, "M n"]) -> list[Float[Array, "T n"]]:
    """v^H metrics_t v."""
    outer = _joined(beams.conj()[:, None] * beams[None])
    return [
        jnp.maximum(contract("xtn,xn->tn", _joined(metrics), outer).real, 0)
        for _, metrics in swaps.terms
    ]


def gains(
    swaps: SwapGains, strengths: list[Float[Array, "T n"]], power: Float[Array, ""] | float = 1.0
) -> Float[Array, " n"]:
    """The gain of each whole exchange, in nats."""
    return swaps.gain + sum(
        linalg.sum_rows(weights, jnp.log1p(power * strength))
        for (weights, _), strength in zip(swaps.terms, strengths, strict=True)
    )


def gradient(swaps: SwapGains, beams: Complex[Array, "M n"]) -> Complex[Array, "M M n"]:
    """The gradient of the gain in v v^H."""
    first, *others = (
        contract("abtn,tn->abn", metrics, weights / (1 + strength))
        for (weights, metrics), strength in zip(swaps.terms, strengths(swaps, beams), strict=True)
    )
    return sum(others, first)


def _taken_out(terms: Terms, streams: int) -> tuple[Float[Array, " n"], Terms]:
    """The gain of taking the first `streams` vectors out of each S, and the terms of the rest."""
    weights, metrics = terms
    shrinkage = jnp.ones_like(weights)
    for _ in range(streams):
        pivot = jnp.maximum(1 - metrics[0, 0].real, jnp.finfo(weights.dtype).eps)
        shrinkage *= pivot
        metrics = metrics[1:, 1:] + metrics[1:, :1] * metrics[:1, 1:] * (1 / pivot)[None, None]
    return linalg.sum_rows(weights, jnp.log(shrinkage)), Terms(weights, linalg.materialize(metrics))


def _rate_terms(
    problem: Whitened,
    now: Incumbent,
    leaving: Int[Array, " n"],
    entering: Int[Array, " n"],
    vectors: Complex[Array, "LN p n"],
) -> list[Terms]:
    """The terms of the newcomer's rate, and of each other user's covariance with and without it.

    Taking user j out of S adds Z_j Z_j^H to S^-1, where Z_j is its filter.
    """
    (rows, room, streams), flat = now.filters.shape, vectors.reshape(len(vectors), -1)
    filtered = matmul(adjoint(now.filters.reshape(rows, -1)), flat)
    each = _inner_products(filtered.reshape(room, streams, *vectors.shape[1:]))
    own = _inner_products(whitened_for(now, entering, vectors)[None])
    heard = own
    if now.rows is not None:
        heard = _heard_in_clusters(now.whiteners[now.users], now.rows[now.users], vectors)
    weights = _staying_weights(problem, now, leaving, entering)
    disturbing = heard + each
    if problem.receiver.cancels:
        is_leaving = (jnp.arange(vectors.shape[1]) < streams)[:, None, None]
        absent = absent_users(problem, entering, now.users).T
        own += jnp.where(absent[None, None], each, 0).sum(2, keepdims=True)
        own_absent = (absent & (now.users[:, None] == leaving[None])).any(0)
        own = _without(own, is_leaving & own_absent[None, None])
        earlier = absent_users(problem, now.users, now.users) & ~jnp.eye(room, dtype=bool)
        heard += _masked_sums(earlier, each)
        gone, unheard = (absent_users(problem, now.users, who) for who in (leaving, entering))
        cancelled = jnp.where(is_leaving, gone[None], unheard[None])
        heard, disturbing = _without(heard, cancelled), _without(heard + each, cancelled)
    shared = heard.shape[2] < room
    return [
        Terms(problem.weights[entering][None], own),
        Terms(weights.sum(0, keepdims=True) if shared else weights, heard),
        Terms(-weights, disturbing),
    ]


def _with_error_terms(
    problem: Whitened,
    now: Incumbent,
    places: Int[Array, " n"],
    entering: Int[Array, " n"],
    terms: list[Terms],
) -> list[Terms]:
    """The two users' errors in the newcomer's own rate, in the other rates and in the loads."""
    assert now.error is not None
    error, leaving, (own, *others) = now.error, now.users[places], terms
    streams, size = now.signal.shape[1], len(own.metrics)
    index = jnp.arange(size)[:, None, None, None]
    diagonal = (index == index.swapaxes(0, 1)).astype(own.metrics.dtype)

    def of_powers(leaving: Array, entering: Array) -> Complex[Array, "p p T n"]:
        of_leaving = jnp.where(index == 0, leaving[None, None], 0)
        return diagonal * jnp.where(index < streams, of_leaving, entering[None, None])

    def spread(weights: Array, costs: Float[Array, "T K"], dimensions: int) -> Terms:
        each = costs / dimensions
        metrics = of_powers(each[:, leaving] * error.power[leaving][None], each[:, entering])
        return Terms(-dimensions * jnp.broadcast_to(weights, metrics.shape[2:]), metrics)

    on_itself = error.own[places, entering][None]
    on_itself = of_powers(jnp.zeros_like(on_itself), on_itself)
    others += [Terms(-own.weights, on_itself)]
    others += [spread(_staying_weights(problem, now, leaving, entering), error.rates, streams)]
    if error.loads is not None and now.prices is not None:
        others += [spread(now.prices[:, None], error.loads, problem.channel.shape[1])]
    return [own._replace(metrics=own.metrics + on_itself), *others]


def _staying_weights(
    problem: Whitened, now: Incumbent, leaving: Int[Array, " n"], entering: Int[Array, " n"]
) -> Float[Array, "W n"]:
    stays = (now.users[:, None] != leaving[None]) & (now.users[:, None] != entering[None])
    return jnp.where(stays, problem.weights[now.users][:, None], 0)


def _heard_in_clusters(
    whiteners: Complex[Array, "W r cN"],
    rows: Int[Array, "W cN"],
    vectors: Complex[Array, "LN p n"],
) -> Complex[Array, "p p W n"]:
    """The inner products under each cluster's S^-1, a few clusters at a time to save memory."""
    flat = vectors.reshape(len(vectors), -1)

    def of_one(cluster: tuple[Array, Array]) -> Array:
        white = matmul(cluster[0], in_clusters(cluster[1][None], flat)[0])
        return _inner_products(white.reshape(1, -1, *vectors.shape[1:]))[:, :, 0]

    at_once = max(_NUMBERS_AT_ONCE // (rows.shape[1] * flat.shape[1]), 1)
    return lax.map(of_one, (whiteners, rows), batch_size=at_once).transpose(1, 2, 0, 3)


def _load_terms(
    problem: Whitened, now: Incumbent, vectors: Complex[Array, "LN p n"]
) -> list[Terms]:
    """The terms of each link's load: with its side information, and of that information alone."""
    if now.link_whitener is None or now.prices is None:
        return []
    stations = len(now.prices)
    white = matmul(now.link_whitener, vectors.reshape(*now.link_whitener.shape[:-1], -1))
    own = _inner_products(white.reshape(stations, -1, *vectors.shape[1:]))
    prices = jnp.broadcast_to(now.prices[:, None], own.shape[2:])
    members = None if problem.members is None else problem.members[now.users]
    known = problem.fronthaul.compression.known_links(stations, members)
    if known is None:
        return [Terms(-prices, own)]
    earlier = _masked_sums(known, own)
    return [Terms(-prices, earlier + own), Terms(prices, earlier)]


def _inner_products(white: Complex[Array, "T c p n"]) -> Complex[Array, "p p T n"]:
    white = linalg.materialize(white)
    return linalg.materialize(contract("tcan,tcbn->abtn", white.conj(), white))


def _masked_sums(
    mask: Bool[Array, "T T"], metrics: Complex[Array, "p p T n"]
) -> Complex[Array, "p p T n"]:
    packed = linalg.materialize(linalg.pack(metrics).transpose(2, 0, 1, 3))
    sums = contract("st,tabn->sabn", mask.astype(packed.dtype), packed).transpose(1, 2, 0, 3)
    return linalg.unpack(sums, axes=(0, 1))


def _without(
    metrics: Complex[Array, "p p T n"], absent: Bool[Array, "p T n"]
) -> Complex[Array, "p p T n"]:
    return jnp.where(absent[:, None] | absent[None], 0, metrics)


def _joined(matrices: Array) -> Array:
    return matrices.reshape(-1, *matrices.shape[2:])
